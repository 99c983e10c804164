"""Tubal models: the t-algebra, Frequent Directions and the two-sided sketch.

A tensor is a matrix of tubes, which lie along axes 2 and up. `transform` is "dft"
(unnormalised), "dct" (orthonormal, type II), "data" (the principal directions of the
tubes), an invertible matrix that acts on the tubes in C order, or one matrix for each tube axis.
"""

from ._algebra import (
    data_transform,
    teye,
    tinv,
    tnorm,
    tpinv,
    tprod,
    tqr,
    tsvd,
    ttranspose,
    tubal_rank,
)
from ._circulant import bcirc, fold, unfold
from ._directions import FrequentDirections
from ._measures import covariance_error, projection_error, psnr
from ._model import TSVD
from ._two_sided import TwoSidedSketch

__all__ = [
    "TSVD",
    "FrequentDirections",
    "TwoSidedSketch",
    "bcirc",
    "covariance_error",
    "data_transform",
    "fold",
    "projection_error",
    "psnr",
    "teye",
    "tinv",
    "tnorm",
    "tpinv",
    "tprod",
    "tqr",
    "tsvd",
    "ttranspose",
    "tubal_rank",
    "unfold",
]
