"""The linear algebra of the solver, for dense matrices in batches and for large sparse ones singly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from popsize.tables import Floats, Ints

Matrix = Any  # a NumPy array or a SciPy sparse array


def is_dense(x: Matrix) -> bool:
    return isinstance(x, np.ndarray)


def dense(x: Matrix) -> Floats:
    return x if is_dense(x) else x.toarray()


def stack(blocks: list[Matrix], axis: int) -> Matrix:
    if is_dense(blocks[0]):
        return np.concatenate(blocks, axis)
    return (sparse.vstack, sparse.hstack)[axis]([sparse.csr_array(block) for block in blocks], format="csr")


def scale_rows(x: Matrix, weights: Floats) -> Matrix:
    """diag(w) X for each row w of `weights`; with a sparse X there must be just one."""
    return x * weights[:, :, None] if is_dense(x) else sparse.diags_array(weights[0]) @ x


def gram(x: Matrix, weights: Floats) -> Matrix:
    """X' diag(w) X for each row w of `weights`. A dense X may be a stack, one matrix for each."""
    return (x.mT if is_dense(x) else x.T) @ scale_rows(x, weights)


def times(left: Matrix, right: Matrix) -> Matrix:
    """left @ right, where `right` may be a dense stack even if `left` is sparse."""
    if is_dense(left) or not is_dense(right):
        return left @ right
    size, rows, columns = right.shape
    return (left @ right.swapaxes(0, 1).reshape(rows, -1)).reshape(-1, size, columns).swapaxes(0, 1)


def solve(matrices: Matrix, right: Floats) -> Floats:
    """Solve each symmetric system for its row of `right`. A singular one gives NaN."""
    try:
        if is_dense(matrices):
            return np.asarray(np.linalg.solve(matrices, right[:, :, None])[:, :, 0], dtype=np.float64)
        return _Factor(matrices).solve(right[0])[None]
    except (np.linalg.LinAlgError, RuntimeError):
        if len(right) == 1:
            return np.full_like(right, np.nan)
        half = len(right) // 2
        return np.vstack([solve(matrices[:half], right[:half]), solve(matrices[half:], right[half:])])


def solver_for(matrix: Matrix) -> Callable[[Floats], Floats]:
    """Solves one symmetric system for a vector, or for each column of an array."""
    return partial(np.linalg.solve, matrix) if is_dense(matrix) else _Factor(matrix).solve


def least_share(part: Matrix, whole: Matrix) -> Floats:
    """How small `part` gets beside the positive definite `whole`: near zero where it is singular."""
    if not is_dense(part):
        return np.min(_Factor(part + 1e-13 * whole).pivots() / _Factor(whole).pivots(), keepdims=True)
    values, vectors = np.linalg.eigh(whole)
    root = vectors / np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))[:, None, :]
    return np.linalg.eigvalsh(root.mT @ part @ root)[:, 0]


def leading_columns(square: Floats) -> tuple[Floats, Ints, int]:
    """Cholesky with pivoting on a Gram matrix: the factor, the order of the columns, and the rank."""
    factor, order, rank, _ = lapack.dpstrf(square, tol=1e-11 * square.diagonal().max())
    return factor, order - 1, rank


def split_columns(x: Matrix, most: int) -> tuple[Ints, Floats]:
    """Independent columns that span those of a design matrix, and a basis of its null space.

    For a sparse matrix whose null space has more than `most` dimensions, the basis gives way to
    `most` random null vectors. They keep every linear relation among fewer than `most` rows.
    """
    square = x.T @ x
    if is_dense(x):
        factor, order, rank = leading_columns(square)
        null = np.zeros((len(order), len(order) - rank))
        if null.size:
            null[order[:rank]] = -lapack.dtrtrs(factor[:rank, :rank], factor[:rank, rank:])[0]
            null[order[rank:]] = np.eye(null.shape[1])
        return np.sort(order[:rank]), null
    # The entries are small whole numbers, so a pivot is either of their order or of the ridge's.
    free = _Factor(square + 1e-10 * sparse.eye_array(x.shape[1])).pivots() < 1e-3
    null = np.zeros((len(free), min(free.sum(), most)))
    if null.size:
        null[free] = np.random.default_rng(0).normal(size=(free.sum(), null.shape[1]))
        null[~free] = -_Factor(square[~free][:, ~free]).solve(square[~free] @ null)
    return np.flatnonzero(~free), null


class _Factor:
    """Sparse LU of a positive definite matrix, which needs no pivoting.

    The columns with fewest entries go first. In a hierarchical model those are the terms within one
    stratum, so little fills in, and independent strata never meet.
    """

    def __init__(self, square: Matrix) -> None:
        square = square.tocsc()
        self._order = np.argsort(np.diff(square.indptr), kind="stable")
        self._back = np.argsort(self._order)
        ordered = square[self._order][:, self._order]
        self._lu = splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(self, right: Floats) -> Floats:
        return self._lu.solve(right[self._order])[self._back]

    def pivots(self) -> Floats:
        return self._lu.U.diagonal()[self._lu.perm_c][self._back]
