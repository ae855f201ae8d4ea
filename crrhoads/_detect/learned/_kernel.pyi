from ..._arrays import Array

LAYOUT: int

def run_round(arrays: tuple[Array, ...], wide: bool, /) -> None: ...
