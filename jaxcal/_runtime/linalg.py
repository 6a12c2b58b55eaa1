"""Matrix factorisations that are safe under `vmap`, with derivatives that are matrix products.

On a CPU a batch is a loop of single calls, for the reason that `lapack_guard` gives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .arrays import epsilon, exact_products, short_sum

_TINY = 4  # columns


def _one_at_a_time(
    function: Callable[[Array], Any], written_out: Callable[[Array], Any] | None = None
) -> Callable[[Array], Any]:
    """A batch of tiny matrices goes to `written_out`, which is the same as plain arithmetic."""
    call: Any = custom_vmap(function)

    @call.def_vmap
    def _(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        if written_out is not None and 0 < matrices.shape[-1] <= _TINY:
            results = jax.vmap(written_out)(matrices)
        else:
            looped = functools.partial(jax.lax.map, call)
            results = jax.lax.platform_dependent(matrices, cpu=looped, default=jax.vmap(function))
        return results, jax.tree.map(lambda _: True, results)

    return functools.wraps(function)(lambda matrix: call(matrix))


def _invert_lower(lower: Float[Array, "r r"]) -> Float[Array, "r r"]:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


def _whitener_change(value: Float[Array, "r r"], whitened: Float[Array, "r r"]) -> Array:
    """How W moves when W C Wᵀ moves by the symmetric matrix `whitened`."""
    return -(jnp.tril(whitened, -1) + jnp.diag(jnp.diagonal(whitened)) / 2) @ value


def _tiny_cholesky(matrix: Float[Array, "r r"]) -> tuple[Array, Array]:
    """Gaussian elimination, which turns the identity beside the matrix into the inverse."""
    size = len(matrix)
    rest, rows = jnp.hstack([matrix.T, jnp.eye(size, dtype=matrix.dtype)]), []
    for k in range(size):
        rows.append(rest[k] * jax.lax.rsqrt(rest[k, k]))
        rest -= rows[k][:size, None] * rows[k]
    upper, inverse = jnp.split(jnp.stack(rows), 2, axis=1)
    return jnp.tril(upper.T), inverse


@functools.partial(_one_at_a_time, written_out=_tiny_cholesky)
def cholesky(matrix: Float[Array, "r r"]) -> tuple[Array, Array]:
    """The lower factor and its inverse, without derivatives."""
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lower, _invert_lower(lower)


@jax.custom_jvp
def whitener(matrix: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The inverse W of the Cholesky factor of C, so that W C Wᵀ = I and C⁻¹ = Wᵀ W."""
    return cholesky(matrix)[1]


@whitener.defjvp
@exact_products
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = whitener(*primals)
    return value, _whitener_change(value, value @ tangents[0] @ value.T)


@jax.custom_jvp
@_one_at_a_time
def column_whitener(matrix: Float[Array, "n r"]) -> Float[Array, "r r"]:
    """`whitener(matrix.T @ matrix)` up to signs, by QR, which does not square the condition."""
    return _invert_lower(jnp.linalg.qr(matrix, mode="r").T)


@column_whitener.defjvp
@exact_products
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = column_whitener(*primals)
    half = (primals[0] @ value.T).T @ (tangents[0] @ value.T)
    return value, _whitener_change(value, half + half.T)


@_one_at_a_time
def svd(matrix: Float[Array, "n r"]) -> tuple[Array, Array, Array]:
    """The thin decomposition, without derivatives. LAPACK may not return from a NaN."""
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix, posinf=0, neginf=0), False)
    return left, values, right


def _triangle(matrix: Float[Array, "n r"]) -> Float[Array, "r r"]:
    """The R of QR, by modified Gram–Schmidt, which gives it as accurately as reflections do."""
    rest, rows = list(matrix.T), []
    while rest:
        column = rest.pop(0)
        norm = jnp.sqrt(jnp.sum(column**2))
        unit = column * jnp.where(norm > 0, 1 / norm, 0)
        shares = [jnp.sum(unit * other) for other in rest]
        rest = [other - share * unit for other, share in zip(rest, shares, strict=True)]
        rows.append(jnp.pad(jnp.stack([norm, *shares]), (len(rows), 0)))
    return jnp.stack(rows)


def _tiny_axes(matrix: Float[Array, "n r"]) -> tuple[Array, Array]:
    return jacobi_svd(_triangle(jnp.nan_to_num(matrix, posinf=0, neginf=0)))[1:]


@functools.partial(_one_at_a_time, written_out=_tiny_axes)
def principal_axes(matrix: Float[Array, "n r"]) -> tuple[Array, Array]:
    """The singular values and right vectors of a tall matrix whose columns are of moderate size."""
    return svd(matrix)[1:]


def svd_in_a_batch(matrix: Float[Array, "n r"]) -> tuple[Array, Array, Array]:
    """For each replicate. An accelerator's library takes matrices over 32 by 32 one by one.

    The left vector of a singular value of zero may be zero.
    """
    return jax.lax.platform_dependent(matrix, cpu=svd, default=jacobi_svd)


def jacobi_svd(matrix: Float[Array, "n r"]) -> tuple[Array, Array, Array]:
    """Hestenes' method: rotate pairs of columns, half of all at once, until they are orthogonal."""
    (rows, count), half = matrix.shape, -(-matrix.shape[1] // 2)
    both = jnp.vstack([jnp.nan_to_num(matrix), jnp.eye(count, dtype=matrix.dtype)])
    both, floor = (
        jnp.pad(both.T, ((0, count % 2), (0, 0))),
        (epsilon() * jnp.linalg.norm(matrix)) ** 2,
    )

    def rotate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top, bottom = jnp.split(state[0], 2)
        pairs = ((top, top), (bottom, bottom), (top, bottom))
        a, b, shared = (short_sum((u * v)[:, :rows])[:, None] for u, v in pairs)
        skew = (jnp.abs(shared) > 8 * epsilon() * jnp.sqrt(a * b)) & (jnp.minimum(a, b) > floor)
        gap = (b - a) / (2 * shared)
        tangent = jnp.where(skew, jnp.copysign(1, gap) / (jnp.abs(gap) + jnp.hypot(1, gap)), 0)
        cosine = jax.lax.rsqrt(1 + tangent**2)
        top, bottom = cosine * (top - tangent * bottom), cosine * (tangent * top + bottom)
        # As in a round-robin tournament, the first column stays and the others move round.
        seats = [top[:1], bottom[:1], top[1:-1], bottom[1:], top[1:][-1:]]
        return jnp.vstack(seats), state[1] | skew.any()

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *jax.lax.fori_loop(0, 2 * half - 1, rotate, (state[0], False)), state[2] + 1

    state = both, jnp.array(True), jnp.int32(0)
    both = jax.lax.while_loop(lambda state: state[1] & (state[2] < 60), sweep, state)[0][:count]
    values = jnp.linalg.norm(both[:, :rows], axis=1)
    order, inverse = jnp.argsort(-values), jnp.where(values**2 > floor, 1 / values, 0)
    return (both[:, :rows] * inverse[:, None])[order].T, values[order], both[order, rows:]


@jax.custom_jvp
@_one_at_a_time
def eigh(matrix: Float[Array, "r r"]) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors. Vectors whose values tie get no derivative."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
@exact_products
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    change, gaps = vectors.T @ tangents[0] @ vectors, values - values[:, None]
    apart = jnp.abs(gaps) > 16 * epsilon() * jnp.max(jnp.abs(values))
    rates = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(change), vectors @ (rates * change))


@jax.custom_jvp
@exact_products
def pseudo_inverse(matrix: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Of a symmetric matrix whose null space does not move."""
    values, vectors = eigh(matrix)
    kept = jnp.abs(values) > 16 * epsilon() * jnp.max(jnp.abs(values))
    return (vectors * jnp.where(kept, 1 / values, 0)) @ vectors.T


@pseudo_inverse.defjvp
@exact_products
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = pseudo_inverse(*primals)
    return value, -value @ tangents[0] @ value
