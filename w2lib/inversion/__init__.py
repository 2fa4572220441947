"""`invert`: search (`search`), calibrate (`calibration`), sample (`chains`), judge (`verdict`)."""

from w2lib.inversion.driver import invert

__all__ = ["invert"]
