"""
Random exposures in which every hit is known exactly.

The numbers in these modules are the ranges from which each exposure's physics is drawn. They
are meant to be wider than real instruments span, and none is fitted, but for those of `hits`.
"""
