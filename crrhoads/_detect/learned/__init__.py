"""
The paper's filter with a trained classifier, which is to replace the fitted default.

No public argument selects it yet: network.rst says why, and ``training.trial`` switches it in.
Start at ``method.py``.
"""
