"""Ways of writing JAX, each a function of six variables x and six parameters p in (0.5, 1.5)."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import sparse
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from scipy.sparse import csr_array

from jaxopt_sqp.algebra.sparse.symmetric import Matrix, SymmetricSolver
from jaxopt_sqp.algebra.sparse.system import SparseSystem
from jaxopt_sqp.traces.kernel.alternative import call_either
from jaxopt_sqp.traces.kernel.primitive import fuse

RNG = np.random.default_rng(0)
BAND = np.triu(np.tril(RNG.uniform(1, 2, (6, 6)), 1), -1)
WIDE = RNG.normal(size=(12, 12))
# They repeat, count from the end, and miss on both sides.
PLACES = np.array([4, 1, 1, -2, 9, -11])
KEY = jax.random.key(0)
NETWORK = equinox.nn.MLP(6, 2, 4, 1, jax.nn.softplus, key=KEY)
COO, CSR = sparse.BCOO.fromdense(BAND), sparse.BCSR.fromdense(BAND)


def each(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


def functions(x, p):
    x = x[:2] * p[:2]
    inside = each("acos asin atanh", x / 3) + [lax.acosh(1 + x), jnp.log2(x)]
    return inside + each("asinh atan cbrt cos cosh erf erfc exp exp2 expm1", x)


def more_functions(x, p):
    a, b = x[:2], x[2:4] * p[:2]
    pairs = each("atan2 div pow rem", a, b) + [a**2.5, a**-2, a ** np.int32(3), jnp.pow(2, a)]
    return pairs + each("log log1p logistic rsqrt sin sinh sqrt square tan tanh", b / 2)


def steps(x, p):
    rounded = [lax.round(3 * x, way) for way in lax.RoundingMethod]
    return [x * a for a in (*each("ceil floor sign", 4 * (x - p)), *rounded, lax.stop_gradient(x))]


def flags(x, p):
    a, b = each("lt ge", x, p), each("eq ne le gt", x, jnp.maximum(x, p[::-1]))
    mixed = a[0] & b[0], a[1] | b[1], b[2] ^ b[3], ~a[0], lax.is_finite(jnp.log(x - 1))
    return [jnp.where(flag, x**2, -x[::-1]) for flag in mixed] + [a[0] * x]


def many_flags(x, p):
    over = jnp.outer(x, np.linspace(0, 1, 7)).ravel()[:, None] > np.array([[0.4, 9, -1]])
    found = over.max(axis=0), over.min(axis=0), over.any(axis=0), over.all(axis=0), over.sum(axis=0)
    return [x[:3] * a for a in found] + [x[0] * (over[:, 0] @ over[:, 2]), x[0] * over.cumsum()[50]]


def reductions(x, p):
    table = jnp.outer(jnp.tile(x, 2), p - x)
    both = lax.reduce(
        (p, p**2), (0.0, 0.0), lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])), [0]
    )
    return [
        *(table.max(), table.min(axis=0), table[:3, :2].prod(axis=0), x.max(), table.mean(axis=1)),
        *(x[table[0].argmax()], x[table.argmin(axis=1)], x[0] * both[0] * both[1]),
        *(lax.cumsum(table[:2], 1, reverse=True), x[:0].sum(), lax.cummax(x), x.cumprod()),
    ]


def integers(x, p):
    count = (7 * (x - p)).astype(np.int32)
    large = (count + 2**24 + 1) % 2
    small = (100 * x).astype(np.int8) + np.int8(100), (9 * x).astype(np.uint8) >> 1
    return [
        x * a for a in (count // 2, count % 3, lax.div(count, np.int32(2)), large, count**2, *small)
    ]


def precisions(x, p):
    fixed = lax.stop_gradient(x)
    narrow = [x * fixed.astype(dtype).astype(x.dtype) for dtype in (np.float32, jnp.bfloat16)]
    bits = lax.bitcast_convert_type(p, np.int64) >> 52
    overflowing = (jnp.asarray([1e30, np.nan, -1e30, 1, 2, 3]) * 1).astype(np.int32)
    return [*narrow, lax.reduce_precision(p, 8, 10) * x, x * bits, x * jnp.sign(overflowing)]


def moves(x, p):
    table = (x * p * x).reshape(2, 3)
    return [
        *(table.T, table[::-1, ::2], jnp.tile(table, (2, 1)), lax.reshape(table, (6,), (1, 0))),
        *(lax.pad(table, x[0], [(1, -1, 1), (-1, 2, 0)]), jnp.pad(x, 1), *jnp.split(x, [1, 4])),
        *(jnp.stack(jnp.unstack(table, axis=1)), jnp.stack(jnp.unstack(x)), jnp.copy(x)),
        *(jnp.broadcast_to(table[:, None], (2, 2, 3)), table[:1].squeeze(0), x * jnp.arange(6)),
    ]


def gathers(x, p):
    table = jnp.outer(x, x * p)
    return [
        *(x.at[PLACES].get(mode="clip") ** 2, table[PLACES[:3], 1:3], table[:, PLACES[:2]]),
        *(x[PLACES[:4]], lax.dynamic_slice(table, (5, 1), (2, 3)), x[np.array([True, False] * 3)]),
        lax.dynamic_update_slice(table[:3], table[3:5, :2] ** 2, (2, -3)),
        jnp.take_along_axis(table[:2], np.array([[1, 1], [0, 5]]), 1),
    ]


def scatters(x, p):
    table = jnp.outer(x[:3], p)
    return [
        *(x.at[PLACES].add(x**2, mode=mode) for mode in ("drop", "clip")),
        jnp.zeros(6).at[PLACES].add(lax.stop_gradient(x), mode="promise_in_bounds"),
        *(x.at[np.array([4, 9, -6])].set(x[:3] * x[3:]), table.at[1:, 2].set(x[:2] ** 3)),
        *(table.at[:, PLACES[:3]].add(table[:, :3] ** 2), jax.ops.segment_sum(x**2, PLACES, 5)),
    ]


def other_scatters(x, p):
    rows = jax.vmap(lambda row, i: row.at[i].add(row[0] ** 2))(x.reshape(2, 3), PLACES[1:3])
    combined = (getattr(x.at[PLACES[:2]], name)(x[2:4] * p[0]) for name in ("min", "max"))
    applied = x * p.at[1].apply(jnp.exp), x * jnp.zeros(6).at[PLACES[:2]].apply(jnp.cos)
    return [x.at[PLACES].subtract(x**2), rows, *combined, *applied]


def moving_indices(x, p):
    index = (4 * x).astype(int)
    window = lax.dynamic_slice(x**2, [index[0]], [2])
    filled = x.at[index + 1].get(mode="fill", fill_value=2.0) ** 2
    return [
        x[index % 6] * p,
        x.at[index].add(x**2),
        lax.dynamic_update_slice(x, window, [index[1]]),
        filled,
    ]


def products(x, p):
    table = jnp.outer(x, p)[:3]
    batched = jnp.einsum("bij,bjk->bik", x.reshape(2, 3, 1), (x * p).reshape(2, 1, 3))
    sums = table.sum(axis=0), jax.grad(lambda v: (v * v * v).sum())(x)
    return [*sums, BAND @ x**2, x @ BAND @ x, table @ table.T, batched, jnp.cross(x[:3], x[3:])]


def large_products(x, p):
    table = WIDE * jnp.tile(x, 2)[None]
    blocks = table.reshape(2, 8, 9)
    narrow = lax.dot(*[table.astype(np.float32)] * 2, preferred_element_type=np.float64)
    return [(table @ table)[0], (blocks @ blocks.mT)[:, 1], x * (narrow[0, 0] > 1e9)]


def complex_numbers(x, p):
    volts = lax.complex(x, p * x) * jnp.exp(1j * x[::-1])
    power = volts * jnp.conj((BAND * (1 + 2j)) @ volts)
    outer = jnp.einsum("i,j->ij", volts[:2], volts[2:])
    return [power.real, power.imag, abs(volts), outer.imag, jnp.fft.irfft(jnp.fft.rfft(x) ** 2)]


def scans(x, p):
    backwards = lax.scan(lambda c, a: (jnp.sin(c) * a[0] + a[1], c * c), x[0], (p, x), reverse=True)
    return [*backwards, lax.fori_loop(0, 3, lambda i, c: c * x[i] + 0.5, x)]


def long_scans(x, p):
    def sampled(carry, entry):
        count, on, last = carry
        later = lax.cond(count % 4 == 3, lambda: entry > 0, lambda: on)
        return (count + 1, later, entry), jnp.where(on, entry * last, 0.0)

    filled = lax.fori_loop(0, 10, lambda i, out: out.at[i // 2].add(x[i % 6] ** 2), jnp.zeros(5))
    return [lax.scan(sampled, (0, False, 0.0), jnp.tile(x, 2))[1], filled]


def branches(x, p):
    table = jnp.outer(jnp.tile(x, 2), x)
    idle = lax.cond(p[0] > 1, lambda a: a, lambda a: jnp.sin(a[::-1]), table)
    chosen = lax.switch((3 * x[0]).astype(int) - 1, [jnp.sin, jnp.square, lambda a: 2 * a[::-1]], x)
    return [idle[0], chosen, lax.platform_dependent(x, cpu=jnp.exp, default=jnp.log)]


def keys(x, p):
    def step(carry, _):
        return (1.5 * carry[0], jax.random.fold_in(carry[1], 1)), carry[1]

    (scaled, _), drawn = lax.scan(step, (x, KEY), length=2)
    return scaled**2 * jax.random.normal(drawn[-1], (6,))


def refs(x, p):
    total = jax.new_ref(jnp.zeros(6))
    total[...] = x * p
    total[1:3] += x[4:] ** 2
    return total[...] + 1


@jax.custom_jvp
def picked(x, index):
    return x[index] ** 2


# The derivative is not that of the function, and it is the one that counts.
picked.defjvp(lambda given, t: (picked(*given), given[0][given[1]] * t[0][given[1] - 1]))


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (cubed(x), x), lambda x, weights: (jnp.roll(x**2 * weights, 1),))


@jax.custom_jvp
def on_host(a):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(a.shape, a.dtype), a)


on_host.defjvp(lambda a, t: (on_host(*a), on_host(*a) * t[0]))

# It has the name of one of JAX's, another meaning, and no rule for `vmap`.
false_neg = Primitive("neg")
false_neg.def_abstract_eval(lambda a: a)
false_neg.def_impl(lambda a: jnp.roll(a, 1))
mlir.register_lowering(false_neg, mlir.lower_fun(false_neg.impl, multiple_results=False))
ad.defjvp(false_neg, lambda t, _: jnp.roll(t, 1))


def marks(x, p):
    whole = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    placed = lax.with_sharding_constraint(jax.device_put(x**2), whole)
    stored = lax.optimization_barrier((jnp.tile(x, 2) ** 2, p))
    return [placed, stored[0], jax.checkpoint(lambda v: checkpoint_name(v[1:] * v[:-1], "a"))(x)]


def linear_algebra(x, p):
    matrix = jnp.outer(x[:3], x[:3]) + jnp.diag(p[:3])
    lower = jnp.linalg.cholesky(matrix)
    solved = jax.scipy.linalg.solve_triangular(lower, x[3:], lower=True)
    return [solved, jnp.linalg.solve(matrix, x[3:]), jnp.linalg.eigvalsh(matrix)]


def integrated(x, p):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, x[:3], x[3:], max_steps=2).ys


def sparse_solve(x, p):
    solver = SymmetricSolver(csr_array(np.eye(3, dtype=bool)), csr_array(np.ones((1, 3), bool)))
    count = solver.sources.max() + 1
    matrix = Matrix(jnp.resize(x, count), jnp.array([0, 0, 0, -1e-9]), jnp.ones(4))
    return SparseSystem.of(matrix, x[:0], solver, pivoting=False).solve(p[:3], p[3:4])


def special_functions(x, p):
    special, knots = jax.scipy.special, np.arange(4.0)
    places = [jnp.searchsorted(knots, x, side) for side in ("left", "right")]
    return [special.gammaln(x), special.digamma(x), special.erfinv(x / 2), *(x * a for a in places)]


IDIOMS = {
    function.__name__: function
    for function in (
        *(functions, more_functions, steps, flags, many_flags, reductions, integers, precisions),
        *(moves, gathers, scatters, other_scatters, moving_indices, products, large_products),
        *(complex_numbers, scans, long_scans, branches, keys, refs, marks, linear_algebra),
    )
} | {
    "special functions": special_functions,
    "linear": lambda x, p: [
        jnp.where(p > 1, x, 2).at[1].set(x[0]).at[PLACES].add(-x).cumsum() / jnp.exp(p),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, [p.argmax()], [2]), [1])[PLACES[:4]]
        - x.sum(),
        jax.grad(lambda v: (v * v + v)[::2].sum())(x).astype(np.float32),
    ],
    "polynomial": lambda x, p: [x**2.0 * jnp.square(x), (jnp.tanh(WIDE * p[0])[:6, :6] @ x) ** 3],
    "kinks": lambda x, p: [abs(x - p), jnp.minimum(x, p) ** 2, lax.clamp(p - 0.1, x**2, p + 0.1)],
    "order": lambda x, p: [jnp.sort(x * p) ** 2, lax.top_k(x, 2)[0], jnp.interp(x, p.cumsum(), x)],
    "many cases": lambda x, p: lax.select_n(np.int32([0, 69, 3, 64, 1, 2]), *[x[::-1], x**2] * 35),
    "convolution": lambda x, p: jnp.convolve(x**2, np.array([1.0, 0, -2]), "same"),
    "while": lambda x, p: lax.while_loop(lambda v: v[0] > 0.3, lambda v: jnp.sin(v[::-1]) / 2, x),
    "custom_jvp": lambda x, p: [picked(x, np.array([0, 2, 2])), jax.nn.relu(x - p) ** 2],
    "custom_vjp": lambda x, p: cubed(x * p),
    "callback": lambda x, p: lax.map(on_host, jnp.tile(x, 2)) * on_host(p[0]),
    "own primitive": lambda x, p: false_neg.bind(x) * x,
    "BCOO": lambda x, p: [COO @ x**2, CSR @ x, (COO * p[0]) @ x],
    "Equinox": lambda x, p: equinox.error_if(NETWORK(x), x[0] < 0, "negative"),
    "odeint": lambda x, p: odeint(lambda y, t, k: -k * y, x[:3], np.array([0, 0.1]), x[3:])[1],
    "diffrax": integrated,
    "kernel": lambda x, p: fuse(lambda: x * p),
    "alternative": lambda x, p: call_either(jnp.square, lambda a: a * a, (6,), x),
    "sparse solve": sparse_solve,
}
