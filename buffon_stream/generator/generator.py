"""Defines the class that stands in for `numpy.random.Generator`.

A law's method is a thin wrapper, which gives it NumPy's signature. Its checks and most of its help
come from the law's declaration. Pickles hold this module's path, so it cannot move.
"""

from __future__ import annotations

import builtins
import os
import warnings
from collections.abc import MutableSequence, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from buffon_stream.algebra.domains import PROBABILITY
from buffon_stream.errors import (
    BuffonWarning,
    ParameterError,
    ParameterTypeError,
    UsageError,
    near_miss,
)
from buffon_stream.generator import (
    integer_ranges,
    item_selection,
    multivariate,
    truncation,
    vector_laws,
)
from buffon_stream.generator.children import ChildCount, child_count_of
from buffon_stream.generator.engine import GENERATOR_VERSION, Engine
from buffon_stream.generator.method_help import documented, law
from buffon_stream.generator.methods import METHODS, Method, by_dtype
from buffon_stream.generator.numpy_adapter import NumpyGenerator, StreamBits
from buffon_stream.generator.parameters import (
    array_of,
    axis_of,
    checked,
    count_of,
    integer,
    new_array,
    result_shape,
    truth,
)
from buffon_stream.generator.seeds import bit_generator_of, seed_text
from buffon_stream.hints import Scalar, Whole
from buffon_stream.language.expressions import Expression
from buffon_stream.sources.specs import Entropy

Numbers: TypeAlias = ArrayLike | Scalar | Sequence[Any]
Size: TypeAlias = Whole | Sequence[Whole] | NDArray[np.integer[Any]] | None
Seed: TypeAlias = (
    "Whole | str | Sequence[Whole] | NDArray[np.integer[Any]] | np.random.SeedSequence"
    " | np.random.BitGenerator | np.random.Generator | np.random.RandomState | None"
)
_INTEGERS = int, np.int64
_RANDOM, _STANDARD_GAMMA = by_dtype("random"), by_dtype("standard_gamma")
_STANDARD_NORMAL = by_dtype("standard_normal")
_STANDARD_EXPONENTIAL = by_dtype("standard_exponential")


def _of_dtype(choices: dict[Any, Method], dtype: DTypeLike) -> Method:
    try:
        return (
            choices.get(dtype)
            or {np.dtype(kind): method for kind, method in choices.items()}[np.dtype(dtype)]
        )
    except (KeyError, TypeError):
        raise ParameterTypeError(f"dtype must be float64 or float32, not {dtype!r}") from None


class Generator:
    """Exact samples, by the names and conventions of `numpy.random.Generator`.

    Integers come with exactly their probabilities. A real is the exact real, rounded once.
    Parameters broadcast, and `size` is the result's shape. With neither, the result is a scalar. A
    float parameter is its exact binary value, and a `Fraction` is exact too.

    Threads may share a generator. A copy, pickle or fork of a seeded one repeats its samples, so
    give processes the children of `spawn`.

    Args:
        seed: Text, or any seed that NumPy takes. The same seed and calls give the same samples on
            any CPU, though not NumPy's. A generator of NumPy's is drawn from for a seed.
        entropy: In place of a seed, where the bits come from: "aes" (the default, with a key from
            the system), "os", "rdseed" (the CPU's), or the path of a file or a device.
        debias: "von-neumann" or "peres", for a file or device whose bits are biased.
        entropy_format: That of such a file, if it is unclear: "packed", "text" and so on.
        stretch: Whether the file, the device or rdseed gives only a key for AES.

    Raises:
        ParameterError: An argument is bad. It is a ValueError and a TypeError too.
        UsageError: The file or device cannot be opened.
        HealthError: Its first bits are plainly not fair.

    Example:
        >>> rng = bs.Generator(2024)
        >>> rng.poisson([0.5, 1e9]).shape
        (2,)
    """

    def __init__(
        self,
        seed: Seed = None,
        *,
        entropy: str | os.PathLike[str] | None = None,
        debias: str | None = None,
        entropy_format: str | None = None,
        stretch: bool = False,
    ) -> None:
        try:
            given = Entropy.of(entropy, seed_text(seed), debias, entropy_format, 2, stretch=stretch)
        except UsageError as error:
            raise ParameterTypeError(str(error)) from None
        self._engine = Engine(given)
        self._children = child_count_of(seed)

    def __repr__(self) -> str:
        entropy = self._engine.entropy
        return f"bs.Generator({'seeded' if entropy.seed else f'on {entropy.source}'})"

    def __getstate__(self) -> dict[str, Any]:
        engine = self._engine
        with engine.lock:
            return {
                "version": GENERATOR_VERSION, "source": engine.entropy.source,
                "seed": engine.entropy.seed, "family": engine.family, "position": engine.position,
                "children": self._children.spawned,
            }  # fmt: skip

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != GENERATOR_VERSION:
            raise UsageError(f"a generator of version {state['version']} needs a later release")
        entropy = Entropy(state["source"], state["seed"], stream=2)
        self._engine = Engine(entropy, state["family"], state["position"])
        self._children = ChildCount(state["children"])

    if not TYPE_CHECKING:  # so that a type checker still refuses a name that is not there

        def __getattr__(self, name: str) -> Any:
            if name == "_numba_type_":  # Numba shows the text of a ValueError
                raise ParameterTypeError(
                    "Numba cannot call a bs.Generator. Draw the samples first and pass the array. "
                    "Or pass rng.as_numpy(), on whose bits Numba runs its own inexact samplers"
                )
            if name == "bit_generator":
                raise AttributeError("bs.Generator has no bit_generator, but rng.as_numpy() has")
            if name[0] != "_" and hasattr(np.random.Generator, name):
                raise AttributeError(
                    f"bs.Generator has no exact {name}, and it never falls back to NumPy's"
                )
            raise AttributeError(f"bs.Generator has no {name!r}.{near_miss(name, dir(type(self)))}")

    def spawn(self, n_children: Whole) -> list[Generator]:
        """New generators, independent of this one and of each other, as for threads or processes.

        Args:
            n_children: How many.

        Returns:
            A list of them. Those of a seeded generator are the same in every run. Generators made
            from one `SeedSequence` object never give the same child twice.

        Raises:
            ParameterError: `n_children` is not an integer from 0 to 2**31 - 1.
            UsageError: This generator is on a file or device that is not stretched.

        Example:
            >>> len(bs.default_rng(1).spawn(4))
            4
        """
        engine = self._engine
        state = {} if engine.key_reader else self.__getstate__() | {"position": 0, "children": 0}
        numbers = self._children.take(count_of("n_children", n_children, 2**31 - 1))
        children = [object.__new__(type(self)) for _ in numbers]
        for number, child in zip(numbers, children, strict=True):
            if engine.key_reader:
                child._engine = Engine(engine.entropy, key_reader=engine.key_reader)
                child._children = ChildCount()
            else:
                child.__setstate__(state | {"family": (*engine.family, number)})
        return children

    def as_numpy(self) -> np.random.Generator:
        """This generator as a real `numpy.random.Generator`, for libraries that check the type.

        Its methods are these exact ones, on the same stream. What a library then does to the
        samples in floats is not exact. Nor is code that goes round the methods to the bit
        generator, as Numba does.

        Returns:
            A `numpy.random.Generator`. Its copies, forks and children follow this one's rules.

        Raises:
            UsageError: This generator is on a file or device that is not stretched.

        Example:
            >>> import numpy as np
            >>> isinstance(bs.default_rng(1).as_numpy(), np.random.Generator)
            True
        """
        return NumpyGenerator(BuffonBits(self))

    @law("random")
    def random(
        self, size: Size = None, dtype: DTypeLike = np.float64, out: NDArray[Any] | None = None
    ) -> Any:
        """A real from 0 to 1, rounded down. Every float below 1 can come, the tiny ones too."""
        return _of_dtype(_RANDOM, dtype).draw(self._engine, size, (), out)

    @law("standard_normal")
    def standard_normal(
        self, size: Size = None, dtype: DTypeLike = np.float64, out: NDArray[Any] | None = None
    ) -> Any:
        """Normal, of mean 0 and standard deviation 1."""
        return _of_dtype(_STANDARD_NORMAL, dtype).draw(self._engine, size, (), out)

    @law("standard_exponential")
    def standard_exponential(
        self,
        size: Size = None,
        dtype: DTypeLike = np.float64,
        method: str = "zig",
        out: NDArray[Any] | None = None,
    ) -> Any:
        """Exponential, of mean 1.

        Args:
            method: Ignored, as there is one exact law.
        """
        return _of_dtype(_STANDARD_EXPONENTIAL, dtype).draw(self._engine, size, (), out)

    @law("standard_gamma", "2.5")
    def standard_gamma(
        self,
        shape: Numbers,
        size: Size = None,
        dtype: DTypeLike = np.float64,
        out: NDArray[Any] | None = None,
    ) -> Any:
        """Gamma, of scale 1."""
        return _of_dtype(_STANDARD_GAMMA, dtype).draw(self._engine, size, (shape,), out)

    @law("between", "-1, 1")
    def uniform(self, low: Numbers = 0.0, high: Numbers = 1.0, size: Size = None) -> Any:
        """A real from low to high, rounded down, so `high` comes only where it equals `low`."""
        return METHODS["between"].draw(self._engine, size, (low, high))

    @law("normal", "10, 2")
    def normal(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Normal, of mean `loc` and standard deviation `scale`."""
        return METHODS["normal"].draw(self._engine, size, (loc, scale))

    @truncation.documented_method
    def truncated_normal(
        self,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        low: Numbers = -np.inf,
        high: Numbers = np.inf,
        size: Size = None,
    ) -> Any:
        """Normal, given that it lies from `low` to `high`, however far out that is."""
        return truncation.truncated_normal(self._engine, size, loc, scale, low, high)

    @law("laplace", "10, 2")
    def laplace(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Laplace: a density in proportion to exp(-|x - loc| / scale)."""
        return METHODS["laplace"].draw(self._engine, size, (loc, scale))

    @law("gumbel", "10, 2")
    def gumbel(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Gumbel, the law of maxima: P(X ≤ x) = exp(-exp(-(x - loc)/scale))."""
        return METHODS["gumbel"].draw(self._engine, size, (loc, scale))

    @law("logistic", "10, 2")
    def logistic(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Logistic: P(X ≤ x) = 1/(1 + exp(-(x - loc)/scale))."""
        return METHODS["logistic"].draw(self._engine, size, (loc, scale))

    @law("lognormal", "0, 0.5")
    def lognormal(self, mean: Numbers = 0.0, sigma: Numbers = 1.0, size: Size = None) -> Any:
        """The exponential of a normal of this mean and standard deviation."""
        return METHODS["lognormal"].draw(self._engine, size, (mean, sigma))

    @law("exponential", "2")
    def exponential(self, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Exponential, of mean `scale`."""
        return METHODS["exponential"].draw(self._engine, size, (scale,))

    @law("rayleigh", "2")
    def rayleigh(self, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Rayleigh: the length of two normals, each of standard deviation `scale`."""
        return METHODS["rayleigh"].draw(self._engine, size, (scale,))

    @law("gamma", "2.5, 2")
    def gamma(self, shape: Numbers, scale: Numbers = 1.0, size: Size = None) -> Any:
        """Gamma, of mean shape*scale."""
        return METHODS["gamma"].draw(self._engine, size, (shape, scale))

    @law("beta", "2, 5")
    def beta(self, a: Numbers, b: Numbers, size: Size = None) -> Any:
        """Beta: a density in proportion to x**(a - 1) * (1 - x)**(b - 1)."""
        return METHODS["beta"].draw(self._engine, size, (a, b))

    @law("chisquare", "4")
    def chisquare(self, df: Numbers, size: Size = None) -> Any:
        """Chi-square, with `df` degrees of freedom."""
        return METHODS["chisquare"].draw(self._engine, size, (df,))

    @law("pareto", "3")
    def pareto(self, a: Numbers, size: Size = None) -> Any:
        """Pareto II, or Lomax: P(X > x) = (1 + x)**-a."""
        return METHODS["pareto"].draw(self._engine, size, (a,))

    @law("power", "3")
    def power(self, a: Numbers, size: Size = None) -> Any:
        """On [0, 1], with P(X ≤ x) = x**a."""
        return METHODS["power"].draw(self._engine, size, (a,))

    @law("weibull", "1.5")
    def weibull(self, a: Numbers, size: Size = None) -> Any:
        """Weibull: P(X > x) = exp(-x**a)."""
        return METHODS["weibull"].draw(self._engine, size, (a,))

    @law("triangular", "0, 1, 4")
    def triangular(self, left: Numbers, mode: Numbers, right: Numbers, size: Size = None) -> Any:
        """A density that rises from `left` to `mode`, and falls to `right`."""
        return METHODS["triangular"].draw(self._engine, size, (left, mode, right))

    @law("f", "5, 10")
    def f(self, dfnum: Numbers, dfden: Numbers, size: Size = None) -> Any:
        """Fisher's F: a ratio of two chi-squares, each over its degrees of freedom."""
        return METHODS["f"].draw(self._engine, size, (dfnum, dfden))

    @law("noncentral_chisquare", "3, 2")
    def noncentral_chisquare(self, df: Numbers, nonc: Numbers, size: Size = None) -> Any:
        """A sum of `df` squares of normals, the squares of whose means sum to `nonc`."""
        return METHODS["noncentral_chisquare"].draw(self._engine, size, (df, nonc))

    @law("noncentral_f", "5, 10, 2")
    def noncentral_f(self, dfnum: Numbers, dfden: Numbers, nonc: Numbers, size: Size = None) -> Any:
        """Fisher's F, with a noncentral chi-square in its numerator."""
        return METHODS["noncentral_f"].draw(self._engine, size, (dfnum, dfden, nonc))

    @law("vonmises", "0, 4")
    def vonmises(self, mu: Numbers, kappa: Numbers, size: Size = None) -> Any:
        """An angle from -pi to pi, with a density in proportion to exp(kappa*cos(x - mu))."""
        return METHODS["vonmises"].draw(self._engine, size, (mu, kappa))

    @law("wald", "3, 2")
    def wald(self, mean: Numbers, scale: Numbers, size: Size = None) -> Any:
        """Wald, or inverse Gaussian: its variance is mean**3/scale."""
        return METHODS["wald"].draw(self._engine, size, (mean, scale))

    @law("standard_cauchy")
    def standard_cauchy(self, size: Size = None) -> Any:
        """Cauchy: a density in proportion to 1/(1 + x**2)."""
        return METHODS["standard_cauchy"].draw(self._engine, size, ())

    @law("standard_t", "4")
    def standard_t(self, df: Numbers, size: Size = None) -> Any:
        """Student's t, with `df` degrees of freedom."""
        return METHODS["standard_t"].draw(self._engine, size, (df,))

    @law("poisson", "[0.5, 40, 1e9]")
    def poisson(self, lam: Numbers = 1.0, size: Size = None) -> Any:
        """Poisson, of mean `lam`."""
        return METHODS["poisson"].draw(self._engine, size, (lam,))

    @law("binomial", "10, 0.3")
    def binomial(self, n: Numbers, p: Numbers, size: Size = None) -> Any:
        """The successes in `n` trials, each of probability `p`."""
        return METHODS["binomial"].draw(self._engine, size, (n, p))

    @law("trials", "0.3")
    def geometric(self, p: Numbers, size: Size = None) -> Any:
        """The trials up to and with the first success, so at least 1."""
        return METHODS["trials"].draw(self._engine, size, (p,))

    @law("negative_binomial", "5, 0.3")
    def negative_binomial(self, n: Numbers, p: Numbers, size: Size = None) -> Any:
        """The failures before success number `n`, which need not be whole."""
        return METHODS["negative_binomial"].draw(self._engine, size, (n, p))

    @law("hypergeometric", "7, 3, 5")
    def hypergeometric(
        self, ngood: Numbers, nbad: Numbers, nsample: Numbers, size: Size = None
    ) -> Any:
        """The good items among `nsample`, drawn without replacement."""
        return METHODS["hypergeometric"].draw(self._engine, size, (ngood, nbad, nsample))

    @law("logseries", "0.3")
    def logseries(self, p: Numbers, size: Size = None) -> Any:
        """On k ≥ 1, in proportion to p**k / k."""
        return METHODS["logseries"].draw(self._engine, size, (p,))

    @law("zipf", "2")
    def zipf(self, a: Numbers, size: Size = None) -> Any:
        """On k from 1 to 2**63 - 1, in proportion to k**-a."""
        return METHODS["zipf"].draw(self._engine, size, (a,))

    @law("discrete_gaussian", "2")
    def discrete_gaussian(self, sigma: Numbers, size: Size = None) -> Any:
        """On all integers, in proportion to exp(-k**2 / (2*sigma**2))."""
        return METHODS["discrete_gaussian"].draw(self._engine, size, (sigma,))

    @law("discrete_laplace", "2")
    def discrete_laplace(self, scale: Numbers, size: Size = None) -> Any:
        """On all integers, in proportion to exp(-|k| / scale)."""
        return METHODS["discrete_laplace"].draw(self._engine, size, (scale,))

    @law("bernoulli", "0.3")
    def bernoulli(self, p: Numbers, size: Size = None) -> Any:
        """True with probability `p`."""
        if not (isinstance(p, np.ndarray) and p.dtype.char in "efd" and p.size > 2048):
            return METHODS["bernoulli"].draw(self._engine, size, (p,))
        p = checked("p", p, PROBABILITY)
        out = new_array(result_shape(size, [p.shape]), np.bool_)
        with self._engine.lock:
            item_selection.fill_with_bernoullis(self._engine, p, out)
        return out

    @documented
    def sample(self, expr: str | Expression, size: Size = None, /, **values: Numbers) -> Any:
        """Samples of any expression, where each name in it is given a number or an array.

        Args:
            expr: Text such as "poisson(rate * exp(x))", or an Expression. Its names are those of
                `bs.sample`, so geometric counts from 0, and uniform(n) is an integer.
            size: The shape of the result. By default it is that of the values, broadcast. It may
                be a keyword, unless the expression has that name.
            values: A keyword for each name. The formula is worked out on them with no rounding.

        Returns:
            An array of bool for a coin, and of int64 or float64 for a law. With no shape, a scalar.

        Raises:
            ExpressionError: The expression cannot be read, or there is no way to sample it.

        Example:
            >>> rng = bs.default_rng(1)
            >>> rng.sample("1/(1 + exp(-a - b*x))", a=0.5, b=2, x=[-1, 0, 1]).shape
            (3,)
        """
        from buffon_stream.generator.expression_samples import sample

        return sample(self._engine, expr, size, values)

    @documented
    def multinomial(self, n: Numbers, pvals: Numbers, size: Size = None) -> NDArray[np.int64]:
        """How many of `n` trials fall to each of some outcomes.

        Args:
            n: A whole number from 0 up, or an array of them.
            pvals: The outcomes' probabilities, along the last axis. If they do not sum to about 1,
                the last takes the rest.
            size: The shape of the result, without its last axis.

        Returns:
            An array of int64, whose last axis holds the counts of one sample.

        Example:
            >>> bs.default_rng(1).multinomial(10, [0.5, 0.3, 0.2], size=2).sum(axis=-1).tolist()
            [10, 10]
        """
        return vector_laws.multinomial(self._engine, n, pvals, size)

    @documented
    def dirichlet(self, alpha: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Dirichlet: random shares, which sum to exactly 1 before each is rounded.

        Args:
            alpha: One row of numbers from 0 up. The mean shares are in proportion to them.
            size: The shape of the result, without its last axis.

        Returns:
            An array of float64, whose last axis holds the shares of one sample.

        Example:
            >>> bs.default_rng(1).dirichlet([1, 2, 3], size=2).shape
            (2, 3)
        """
        return vector_laws.dirichlet(self._engine, alpha, size)

    @documented
    def multivariate_normal(
        self, mean: Numbers, cov: Numbers, size: Size = None, check_valid: str = "warn",
        tol: float = 1e-8, *, method: str = "svd",
    ) -> NDArray[np.float64]:  # fmt: skip
        """Normals of exactly this mean and covariance, with each coordinate rounded once.

        Args:
            mean: One row of numbers.
            cov: A symmetric, positive semidefinite matrix, which may be singular. Any other gives
                way to one that is, with the same variances.
            size: The shape of the result, without its last axis.
            check_valid: "warn", "raise" or "ignore", for a `cov` that is off by more than `tol`.
            tol: The tolerance of that check.
            method: "svd" or "eigh" for NumPy's check of that name, or "cholesky" to refuse a `cov`
                that is not positive definite. All give the same samples.

        Returns:
            An array of float64, whose last axis holds the coordinates of one sample.

        Example:
            >>> x, y = bs.default_rng(1).multivariate_normal([0, 0], [[1, 2], [2, 4]]).tolist()
            >>> y == 2 * x
            True
        """
        return multivariate.multivariate_normal(
            self._engine, mean, cov, size, check_valid, tol, method
        )

    @documented
    def multivariate_hypergeometric(
        self, colors: Numbers, nsample: Whole, size: Size = None, method: str = "marginals"
    ) -> NDArray[np.int64]:
        """How many items of each color are among `nsample`, drawn without replacement.

        Args:
            colors: One row of counts: the items of each color.
            nsample: How many are drawn.
            size: The shape of the result, without its last axis.
            method: "marginals", which takes under 10**9 items, or "count", which takes more. Both
                give the same samples.

        Returns:
            An array of int64, whose last axis holds the counts of one sample.

        Example:
            >>> bs.default_rng(1).multivariate_hypergeometric([16, 8, 4], 6, 2).sum(axis=1).tolist()
            [6, 6]
        """
        return multivariate.multivariate_hypergeometric(self._engine, colors, nsample, size, method)

    @documented
    def integers(
        self, low: ArrayLike, high: ArrayLike | None = None, size: Size = None,
        dtype: DTypeLike = np.int64, endpoint: bool = False,
    ) -> Any:  # fmt: skip
        """Uniform integers from `low` up to `high`.

        Args:
            low: The least: an integer or an array. Alone, it stands for `high`, and the least is 0.
            high: One above the greatest.
            dtype: Any of NumPy's integer types, or bool.
            endpoint: Whether `high` itself may come too.

        Returns:
            An array of `dtype`, or one scalar of it if there is no shape to give it.

        Example:
            >>> dice = bs.default_rng(1).integers(1, 7, size=100)
            >>> set(dice.tolist()) == {1, 2, 3, 4, 5, 6}
            True
        """
        endpoint = truth("endpoint", endpoint)
        if size is None and dtype is np.int64 and isinstance(low, _INTEGERS):
            first, end = (0, low) if high is None else (low, high)
            if isinstance(end, _INTEGERS):
                first, last = int(first), int(end) - (not endpoint)
                if -(1 << 62) < first <= last < 1 << 62:
                    with self._engine.lock:
                        return np.int64(
                            first + self._engine.rows.one(integer_ranges.UP_TO, (last - first,))
                        )
        return integer_ranges.integers(self._engine, low, high, size, dtype, endpoint)

    @documented
    def bytes(self, length: Whole) -> builtins.bytes:
        """Fair random bytes.

        Args:
            length: How many.

        Returns:
            A bytes object.

        Example:
            >>> len(bs.default_rng(1).bytes(16))
            16
        """
        with self._engine.lock:
            return self._engine.take_bytes(count_of("length", length, 2**63 - 1)).tobytes()

    @documented
    def choice(
        self, a: ArrayLike | Sequence[Any], size: Size = None, replace: bool = True,
        p: Numbers | None = None, axis: int = 0, shuffle: bool = True, *,
        weights: Numbers | None = None, logits: Numbers | None = None,
    ) -> Any:  # fmt: skip
        """Random items: equally likely, or in exact proportion to `p`, `weights` or `logits`.

        Args:
            a: An array or a list of the items, or an integer for range(a).
            size: How many to draw, or a shape. By default one, which is not put in an array.
            replace: Whether an item may come again. If not, each is drawn from those that are left.
            p: A probability for each item. They must sum to about 1.
            axis: The axis of `a` along which the items lie.
            shuffle: Ignored. Items always come in the order drawn.
            weights: A number from 0 up for each item, with any sum.
            logits: The logarithms of such weights, with -inf for never.

        Returns:
            An item, or an array of them.

        Example:
            >>> bs.default_rng(1).choice(["ash", "elm"], 2, weights=[0, 5]).tolist()
            ['elm', 'elm']
        """
        replace = truth("replace", replace)
        return item_selection.choice(self._engine, a, size, replace, axis, p, weights, logits)

    @documented
    def permutation(self, x: ArrayLike | Sequence[Any], axis: int = 0) -> NDArray[Any]:
        """A shuffled copy, with every order equally likely.

        Args:
            x: An array or a list, or an integer for range(x).
            axis: The axis whose order changes. Each slice across it stays whole.

        Returns:
            A new array.

        Example:
            >>> sorted(bs.default_rng(1).permutation(4).tolist())
            [0, 1, 2, 3]
        """
        if isinstance(x, int | np.integer):
            return item_selection.permutation(self._engine, max(int(x), 0))
        return self._reordered(array_of("x", x), axis)

    def _reordered(self, items: NDArray[Any], axis: int) -> NDArray[Any]:
        axis = axis_of(axis, items)
        return items.take(item_selection.permutation(self._engine, items.shape[axis]), axis)

    @documented
    def shuffle(self, x: NDArray[Any] | MutableSequence[Any], axis: int = 0) -> None:
        """Shuffle in place, with every order equally likely.

        Args:
            x: An array or a list.
            axis: The axis whose order changes. Each slice across it stays whole.

        Returns:
            None.

        Raises:
            NotImplementedError: `x` is a list, and `axis` is not 0.

        Example:
            >>> cards = ["ace", "king", "queen"]
            >>> bs.default_rng(1).shuffle(cards)
            >>> sorted(cards)
            ['ace', 'king', 'queen']
        """
        if isinstance(x, np.ndarray) and x.ndim:
            if not x.flags.writeable:
                raise ParameterError("x is read-only, so it cannot be shuffled in place")
            x[...] = self._reordered(x, axis)
            return
        if type(x) is not list:
            if isinstance(x, np.ndarray) or not hasattr(x, "__setitem__"):
                raise ParameterTypeError(f"x must be an array or a list to shuffle, not {x!r:.40}")
            if not isinstance(x, Sequence):
                text = f"a {type(x).__name__} is no sequence, so shuffling it may go wrong"
                warnings.warn(text, BuffonWarning, 2)
        if integer("axis", axis) != 0:
            raise NotImplementedError("only an array can be shuffled along another axis")
        item_selection.shuffle_sequence(self._engine, x)

    @documented
    def permuted(
        self, x: ArrayLike, *, axis: int | None = None, out: NDArray[Any] | None = None
    ) -> NDArray[Any]:
        """Shuffle each row of an array on its own, with every order equally likely.

        Args:
            x: An array or nested lists.
            axis: The axis along which items move. By default all the items are shuffled together.
            out: An array of the same shape for the result. It may be `x`.

        Returns:
            `out`, or a new array.

        Example:
            >>> bs.default_rng(1).permuted([[1, 2], [30, 40]], axis=1).sum(axis=1).tolist()
            [3, 70]
        """
        return item_selection.permuted(self._engine, array_of("x", x), axis, out)


def default_rng(
    seed: Seed | Generator = None,
    *,
    entropy: str | os.PathLike[str] | None = None,
    debias: str | None = None,
    entropy_format: str | None = None,
    stretch: bool = False,
) -> Generator:
    """An exact stand-in for `numpy.random.default_rng`.

    Args:
        seed: Text, or any seed that NumPy takes. The same seed and calls give the same samples on
            any CPU, though not NumPy's. A generator of NumPy's is drawn from for a seed. One of
            ours is given back as it is, also from inside the result of `as_numpy`.
        entropy: In place of a seed, where the bits come from: "aes" (the default, with a key from
            the system), "os", "rdseed" (the CPU's), or the path of a file or a device.
        debias: "von-neumann" or "peres", for a file or device whose bits are biased.
        entropy_format: That of such a file, if it is unclear: "packed", "text" and so on.
        stretch: Whether the file, the device or rdseed gives only a key for AES.

    Returns:
        A `Generator`, with the methods of NumPy's.

    Raises:
        ParameterError: An argument is bad. It is a ValueError and a TypeError too.
        UsageError: The file or device cannot be opened.
        HealthError: Its first bits are plainly not fair.

    Example:
        >>> rng = bs.default_rng(2024)
        >>> rng.poisson([0.5, 1e9]).shape
        (2,)
    """
    if entropy is debias is entropy_format is None and not stretch:
        if isinstance(seed, Generator):
            return seed
        if isinstance(bits := bit_generator_of(seed), StreamBits):
            return cast(Generator, bits.generator)
    return Generator(
        cast(Seed, seed),
        entropy=entropy,
        debias=debias,
        entropy_format=entropy_format,
        stretch=stretch,
    )


class BuffonBits(StreamBits):
    """The bit generator of `as_numpy`. It takes any seed that `default_rng` does."""

    default_rng = default_rng
