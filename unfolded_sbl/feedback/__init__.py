"""Closing the loop of FDD: a user reports its channel in bits, and the base station precodes for several users."""

from .etype2 import ETypeII
from .path_report import PathReport
from .precoding import precode, sum_rate
from .sector import sector_pilots
from .similarity import sgcs
from .type1 import TypeI

__all__ = ["ETypeII", "PathReport", "TypeI", "precode", "sector_pilots", "sgcs", "sum_rate"]
