# Written by scripts/declare.py. Do not edit.
# fmt: off
# ruff: noqa
# mypy: disable-error-code="overload-overlap"
import builtins
import os
from collections.abc import Callable, Iterable, MutableSequence, Sequence
from math import inf
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from buffon_stream import aio as aio
from buffon_stream.generator.generator import Numbers, Seed, Size
from buffon_stream.hints import Number, Scalar, Whole
from buffon_stream.api.applying import apply as apply
from buffon_stream.api.applying import apply_batches as apply_batches
from buffon_stream.api.applying import apply_stream as apply_stream
from buffon_stream.api.expression_objects import e as e
from buffon_stream.api.expression_objects import euler as euler
from buffon_stream.api.expression_objects import flip as flip
from buffon_stream.api.expression_objects import graph as graph
from buffon_stream.api.expression_objects import input as input
from buffon_stream.api.expression_objects import machine as machine
from buffon_stream.api.expression_objects import pi as pi
from buffon_stream.api.expression_objects import var as var
from buffon_stream.api.delivery import run as run
from buffon_stream.api.delivery import run_async as run_async
from buffon_stream.api.delivery import send as send
from buffon_stream.api.drawing import Compiled as Compiled
from buffon_stream.api.drawing import compile as compile
from buffon_stream.api.picking import pick as pick
from buffon_stream.api.reports import cost as cost
from buffon_stream.api.reports import cost_series as cost_series
from buffon_stream.api.reports import explain as explain
from buffon_stream.api.verifying import verify as verify
from buffon_stream.api.sampling import sample as sample
from buffon_stream.api.sampling import to_dask as to_dask
from buffon_stream.api.streams import blocks as blocks
from buffon_stream.api.streams import open_stream as open_stream
from buffon_stream.errors import BuffonError as BuffonError
from buffon_stream.errors import BuffonWarning as BuffonWarning
from buffon_stream.errors import ExpressionError as ExpressionError
from buffon_stream.errors import HealthError as HealthError
from buffon_stream.errors import InputFormatError as InputFormatError
from buffon_stream.errors import ParameterError as ParameterError
from buffon_stream.errors import RunError as RunError
from buffon_stream.errors import SourceEnded as SourceEnded
from buffon_stream.errors import UsageError as UsageError
from buffon_stream.language.expressions import Expression as Expression
from buffon_stream.language.syntax.parser import parse as parse
from buffon_stream.sources.specs import Command as Command
from buffon_stream.sources.specs import Input as Input

__version__: str
__all__ = ['BuffonError', 'BuffonWarning', 'Command', 'Compiled', 'Expression', 'ExpressionError', 'Generator', 'HealthError', 'Input', 'InputFormatError', 'ParameterError', 'RunError', 'SourceEnded', 'UsageError', 'aio', 'apply', 'apply_batches', 'apply_stream', 'blocks', 'compile', 'cost', 'cost_series', 'default_rng', 'e', 'euler', 'explain', 'flip', 'graph', 'input', 'machine', 'open_stream', 'parse', 'pi', 'pick', 'run', 'run_async', 'sample', 'send', 'to_dask', 'var', 'verify']

def abs(a: Expression | Number) -> Expression:
    """The absolute value of a. Of a coin, that of its bias."""
def acos(x: Expression | Number, /) -> Expression:
    """The inverse cosine of x, exactly."""
def acosh(x: Expression | Number, /) -> Expression:
    """The inverse hyperbolic cosine of x, exactly."""
def add(x: Expression | Number, y: Expression | Number, eps: Expression | Number) -> Expression:
    """A coin whose chance of heads is x + y, where x + y ≤ 1 - eps is promised."""
def asin(x: Expression | Number, /) -> Expression:
    """The inverse sine of x, exactly."""
def asinh(x: Expression | Number, /) -> Expression:
    """The inverse hyperbolic sine of x, exactly."""
def atan(x: Expression | Number, /) -> Expression:
    """The inverse tangent of x, exactly."""
def atanh(x: Expression | Number, /) -> Expression:
    """The inverse hyperbolic tangent of x, exactly."""
def ballot(x: Expression | Number, k: Expression | Number = 1) -> Expression:
    """A coin whose chance of heads is (1 - x) Σ x**n (C(2n, n)/4**n)**k, which is sqrt(1 - x) for k = 1."""
def bbp() -> Expression:
    """A coin whose chance of heads is pi/4, from the Bailey–Borwein–Plouffe series."""
def bernoulli(p: Expression | Number) -> Expression:
    """A coin of bias p. A formula of coins inside it is about their biases."""
def bernstein(x: Expression | Number, a: Iterable[Expression | Number]) -> Expression:
    """A coin whose chance of heads is Σ a[k] C(n, k) x**k (1 - x)**(n - k), for a = [a0, …, an]."""
def beta(a: Expression | Number, b: Expression | Number) -> Expression:
    """Density ∝ x**(a - 1) (1 - x)**(b - 1)."""
def binomial(n: Expression | Number, x: Expression | Number) -> Expression:
    """The number of heads in n tosses of x."""
def bridge(x: Expression | Number, t: Expression | Number) -> Expression:
    """A coin whose chance of heads is (1 - x) Σ C(t*n, n) (x/2)**(t*n)."""
def ceil(x: Expression | Number) -> Expression:
    """The least integer that is at least x."""
def chisquare(df: Expression | Number) -> Expression:
    """gamma(df/2, 2)."""
def choice(weights: Iterable[Expression | Number]) -> Expression:
    """A random index into weights, from 0, with chances in proportion to them."""
def clip(x: Expression | Number, low: Expression | Number, high: Expression | Number) -> Expression:
    """The number from low to high that is nearest to x. Of coins alone, that of their biases."""
def coin(c: Expression | Number) -> Expression:
    """A coin of known bias c, which formulas treat as unknown."""
def compl(p: Expression | Number) -> Expression:
    """A coin whose chance of heads is 1 - p."""
def cond(r: Expression | Number, p: Expression | Number, q: Expression | Number) -> Expression:
    """A coin whose chance of heads is r*p + (1 - r)*q."""
def conj(p: Expression | Number, q: Expression | Number) -> Expression:
    """A coin whose chance of heads is p*q."""
def cos(x: Expression | Number, /) -> Expression:
    """The cosine of x, exactly."""
def cosh(x: Expression | Number, /) -> Expression:
    """The hyperbolic cosine of x, exactly."""
def density(f: Expression | Number, x: Expression | str, low: Expression | Number = -inf, high: Expression | Number = inf) -> Expression:
    """The real law whose density is in proportion to f."""
def discrete_gaussian(sigma: Expression | Number) -> Expression:
    """The law P(k) ∝ exp(-k**2 / (2*sigma**2)) on all integers."""
def discrete_laplace(scale: Expression | Number) -> Expression:
    """The law P(k) ∝ exp(-|k| / scale) on all integers."""
def disj(p: Expression | Number, q: Expression | Number) -> Expression:
    """A coin whose chance of heads is p + q - p*q."""
def divide(x: Expression | Number, y: Expression | Number, eps: Expression | Number) -> Expression:
    """A coin whose chance of heads is x/y, where y - x ≥ eps is promised."""
def erf(x: Expression | Number, /) -> Expression:
    """The error function of x, exactly."""
def erfinv(x: Expression | Number, /) -> Expression:
    """The inverse error function of x, exactly."""
def euler_gamma() -> Expression:
    """A coin whose chance of heads is Euler's constant, by flips alone."""
def even(p: Expression | Number) -> Expression:
    """A coin whose chance of heads is 1/(1 + p)."""
def exp(x: Expression | Number, /) -> Expression:
    """The exponential of x, exactly."""
def exponential(scale: Expression | Number = 1) -> Expression:
    """The exponential law of mean scale."""
def f(dfnum: Expression | Number, dfden: Expression | Number) -> Expression:
    """(chisquare(dfnum)/dfnum) / (chisquare(dfden)/dfden)."""
def floor(x: Expression | Number) -> Expression:
    """The greatest integer that is at most x."""
def gamma(shape: Expression | Number, scale: Expression | Number = 1) -> Expression:
    """Density ∝ x**(shape - 1) exp(-x/scale)."""
def geometric(x: Expression | Number) -> Expression:
    """The law P(r) = x**r (1 - x) on r ≥ 0. NumPy's geometric(1 - x) is one more."""
def grammar(x: Expression | Number, rules: str) -> Expression:
    """A coin whose chance of heads is (1 - x) S(x/2), where S counts the words of a grammar such as "Y = H Y Y Y | T"."""
def gumbel(loc: Expression | Number = 0, scale: Expression | Number = 1) -> Expression:
    """loc - scale*log(exponential())."""
def hypergeometric(ngood: Expression | Number, nbad: Expression | Number, nsample: Expression | Number) -> Expression:
    """The good ones among nsample, drawn without replacement."""
def integers(low: Expression | Number, high: Expression | Number | None = None) -> Expression:
    """Uniform on low … high - 1, or on 0 … low - 1."""
def integral(body: Expression | Number, w: Expression | str, x: Expression | Number = 1) -> Expression:
    """A coin whose chance of heads is the integral of body's bias, as w goes from 0 to x. Integrals nest."""
def laplace(loc: Expression | Number = 0, scale: Expression | Number = 1) -> Expression:
    """Density ∝ exp(-|x - loc| / scale)."""
def lgamma(x: Expression | Number, /) -> Expression:
    """The logarithm of the gamma function of x, exactly."""
def linear(x: Expression | Number, c: Expression | Number, eps: Expression | Number) -> Expression:
    """A coin whose chance of heads is c*x, where c*x ≤ 1 - eps is promised."""
def log(x: Expression | Number, /) -> Expression:
    """The natural logarithm of x, exactly."""
def log10(x: Expression | Number, /) -> Expression:
    """The logarithm of x to base 10, exactly."""
def log2(x: Expression | Number, /) -> Expression:
    """The logarithm of x to base 2, exactly."""
def logarithmic(x: Expression | Number) -> Expression:
    """The law P(r) ∝ x**r / r on r ≥ 1."""
def logistic(loc: Expression | Number = 0, scale: Expression | Number = 1) -> Expression:
    """P(X < x) = 1/(1 + exp((loc - x)/scale))."""
def lognormal(mean: Expression | Number = 0, sigma: Expression | Number = 1) -> Expression:
    """exp(normal(mean, sigma))."""
def logseries(p: Expression | Number) -> Expression:
    """logarithmic(p)."""
def machin() -> Expression:
    """A coin whose chance of heads is pi/4, as atan(1/2) + atan(1/3)."""
def max(a: Expression | Number, b: Expression | Number, *more: Expression | Number) -> Expression:
    """The greatest. Of coins alone, that of their biases."""
def mean(p: Expression | Number, q: Expression | Number) -> Expression:
    """A coin whose chance of heads is (p + q)/2."""
def mgl() -> Expression:
    """A coin whose chance of heads is pi/4, as atan(1): the Madhava–Gregory–Leibniz machine."""
def min(a: Expression | Number, b: Expression | Number, *more: Expression | Number) -> Expression:
    """The least. Of coins alone, that of their biases."""
def negative_binomial(n: Expression | Number, p: Expression | Number) -> Expression:
    """The failures before success number n, each of chance p."""
def noncentral_chisquare(df: Expression | Number, nonc: Expression | Number) -> Expression:
    """A sum of df squares of normals, the squares of whose means sum to nonc."""
def noncentral_f(dfnum: Expression | Number, dfden: Expression | Number, nonc: Expression | Number) -> Expression:
    """(noncentral_chisquare(dfnum, nonc)/dfnum) / (chisquare(dfden)/dfden)."""
def normal(loc: Expression | Number = 0, scale: Expression | Number = 1) -> Expression:
    """The normal law."""
def one_of(values: Iterable[Expression | Number | str], weights: Iterable[Expression | Number | str] | None = None) -> Expression:
    """One of the values, which may be text, numbers or laws, in proportion to its weight."""
def pareto(a: Expression | Number) -> Expression:
    """P(X > x) = (1 + x)**-a, on x ≥ 0."""
def pi8() -> Expression:
    """A coin whose chance of heads is pi/8, as the mean of atan(1/2) and atan(1/3)."""
def pmf(f: Expression | Number, k: Expression | str, low: Expression | Number = 0, high: Expression | Number = inf) -> Expression:
    """The law of integers whose masses are in proportion to f."""
def poisson(rate: Expression | Number) -> Expression:
    """Poisson. The rate is a known number c, a coin x, or c*x."""
def polylog(s: Expression | Number, z: Expression | Number, /) -> Expression:
    """The polylogarithm, Σ z**k / k**s over k ≥ 1, exactly."""
def power(a: Expression | Number) -> Expression:
    """P(X < x) = x**a, on [0, 1]."""
def race(coins: Iterable[Expression | Number], weights: Iterable[Expression | Number] | None = None) -> Expression:
    """A random index into coins, from 0, with chances in proportion to weight times bias."""
def rama() -> Expression:
    """A coin whose chance of heads is 1/pi, from Ramanujan's series."""
def random() -> Expression:
    """Uniform on [0, 1), rounded down."""
def rayleigh(scale: Expression | Number = 1) -> Expression:
    """scale*sqrt(2*exponential())."""
def round(x: Expression | Number, digits: Expression | Number = 0) -> Expression:
    """The exact x, rounded to so many decimal places, with ties to even."""
def sin(x: Expression | Number, /) -> Expression:
    """The sine of x, exactly."""
def sinh(x: Expression | Number, /) -> Expression:
    """The hyperbolic sine of x, exactly."""
def sqrt(x: Expression | Number, /) -> Expression:
    """The square root of x, exactly."""
def square(p: Expression | Number) -> Expression:
    """A coin whose chance of heads is p**2."""
def standard_cauchy() -> Expression:
    """normal()/normal()."""
def standard_exponential() -> Expression:
    """exponential(1)."""
def standard_gamma(shape: Expression | Number) -> Expression:
    """gamma(shape, 1)."""
def standard_normal() -> Expression:
    """normal(0, 1)."""
def standard_t(df: Expression | Number) -> Expression:
    """Student's t."""
def subtract(x: Expression | Number, y: Expression | Number, eps: Expression | Number) -> Expression:
    """A coin whose chance of heads is x - y, where x - y ≥ eps is promised."""
def tan(x: Expression | Number, /) -> Expression:
    """The tangent of x, exactly."""
def tanh(x: Expression | Number, /) -> Expression:
    """The hyperbolic tangent of x, exactly."""
def timestamp(s: Expression | Number) -> Expression:
    """The UTC time s seconds after 1970, to the microsecond. In arithmetic it is those seconds."""
def toss(c: Expression | Number) -> Expression:
    """The number 0 or 1, from one toss of the coin c."""
def total(law: Expression | Number, times: Expression | Number) -> Expression:
    """The sum of so many independent draws."""
def triangular(left: Expression | Number, mode: Expression | Number, right: Expression | Number) -> Expression:
    """A density that rises from left to mode, and falls to right."""
def truncated(law: Expression | Number, low: Expression | Number, high: Expression | Number) -> Expression:
    """The law, given that it lies from low to high, both included. An end may be infinite."""
def truncated_normal(loc: Expression | Number = 0, scale: Expression | Number = 1, low: Expression | Number = -inf, high: Expression | Number = inf) -> Expression:
    """The normal law, given that it lies from low to high."""
def two_coin(x: Expression | Number, y: Expression | Number, c: Expression | Number = 1, d: Expression | Number = 1, beta: Expression | Number = 1) -> Expression:
    """A coin whose chance of heads is beta*c*x / (beta*(c*x + d*y) + (1 - beta)*(c + d)): Barker's acceptance."""
def uniform(n: Expression | Number) -> Expression:
    """Uniform on 0 … n - 1."""
def vn_polylog(r: Expression | Number, x: Expression | Number) -> Expression:
    """A coin whose chance of heads is (1 - x) polylog(r, x) / x, which is polylog(r, 1/2) for flip."""
def vn_trials(order: str | Callable[[tuple[int, ...]], object], x: Expression | Number, b: Expression | Number) -> Expression:
    """Heads when von_neumann(order, x) takes b trials."""
def vn_value(order: str | Callable[[tuple[int, ...]], object], x: Expression | Number, a: Expression | Number) -> Expression:
    """Heads when von_neumann(order, x) gives a."""
def von_neumann(order: str | Callable[[tuple[int, ...]], object], x: Expression | Number) -> Expression:
    """The law P(n) ∝ Pn x**n / n!, where order has Pn permutations of size n."""
def vonmises(mu: Expression | Number, kappa: Expression | Number) -> Expression:
    """Density ∝ exp(kappa*cos(x - mu)), on [-pi, pi]."""
def wald(mean: Expression | Number, scale: Expression | Number) -> Expression:
    """The inverse Gaussian law, of variance mean**3/scale."""
def weibull(a: Expression | Number) -> Expression:
    """exponential()**(1/a)."""
def zeta(x: Expression | Number, /) -> Expression:
    """Riemann's zeta function of x, exactly."""
def zipf(a: Expression | Number) -> Expression:
    """P(k) ∝ k**-a, on 1 … 2**63 - 1."""

def default_rng(seed: Seed | Generator = None, *, entropy: str | os.PathLike[str] | None = None, debias: str | None = None, entropy_format: str | None = None, stretch: bool = False) -> Generator:
    """An exact stand-in for `numpy.random.default_rng`."""

class Generator:
    """Exact samples, by the names and conventions of `numpy.random.Generator`."""
    def __init__(self, seed: Seed = None, *, entropy: str | os.PathLike[str] | None = None, debias: str | None = None, entropy_format: str | None = None, stretch: bool = False) -> None: ...
    def spawn(self, n_children: Whole) -> list[Generator]:
        """New generators, independent of this one and of each other, as for threads or processes."""
    def as_numpy(self) -> np.random.Generator:
        """This generator as a real `numpy.random.Generator`, for libraries that check the type."""
    @overload
    def random(self, size: None = None, dtype: DTypeLike = np.float64, out: None = None) -> float:
        """A real from 0 to 1, rounded down. Every float below 1 can come, the tiny ones too."""
    @overload
    def random(self, size: Size = None, dtype: type[np.float64] = np.float64, out: NDArray[Any] | None = None) -> NDArray[np.float64]:
        """A real from 0 to 1, rounded down. Every float below 1 can come, the tiny ones too."""
    @overload
    def random(self, size: Size = None, dtype: DTypeLike = np.float64, out: NDArray[Any] | None = None) -> NDArray[np.floating[Any]]:
        """A real from 0 to 1, rounded down. Every float below 1 can come, the tiny ones too."""
    @overload
    def standard_normal(self, size: None = None, dtype: DTypeLike = np.float64, out: None = None) -> float:
        """Normal, of mean 0 and standard deviation 1."""
    @overload
    def standard_normal(self, size: Size = None, dtype: type[np.float64] = np.float64, out: NDArray[Any] | None = None) -> NDArray[np.float64]:
        """Normal, of mean 0 and standard deviation 1."""
    @overload
    def standard_normal(self, size: Size = None, dtype: DTypeLike = np.float64, out: NDArray[Any] | None = None) -> NDArray[np.floating[Any]]:
        """Normal, of mean 0 and standard deviation 1."""
    @overload
    def standard_exponential(self, size: None = None, dtype: DTypeLike = np.float64, method: str = 'zig', out: None = None) -> float:
        """Exponential, of mean 1."""
    @overload
    def standard_exponential(self, size: Size = None, dtype: type[np.float64] = np.float64, method: str = 'zig', out: NDArray[Any] | None = None) -> NDArray[np.float64]:
        """Exponential, of mean 1."""
    @overload
    def standard_exponential(self, size: Size = None, dtype: DTypeLike = np.float64, method: str = 'zig', out: NDArray[Any] | None = None) -> NDArray[np.floating[Any]]:
        """Exponential, of mean 1."""
    @overload
    def standard_gamma(self, shape: Scalar, size: None = None, dtype: DTypeLike = np.float64, out: None = None) -> float:
        """Gamma, of scale 1."""
    @overload
    def standard_gamma(self, shape: Numbers, size: Size = None, dtype: type[np.float64] = np.float64, out: NDArray[Any] | None = None) -> NDArray[np.float64]:
        """Gamma, of scale 1."""
    @overload
    def standard_gamma(self, shape: Numbers, size: Size = None, dtype: DTypeLike = np.float64, out: NDArray[Any] | None = None) -> NDArray[np.floating[Any]]:
        """Gamma, of scale 1."""
    @overload
    def uniform(self, low: Scalar = 0.0, high: Scalar = 1.0, size: None = None) -> float:
        """A real from low to high, rounded down, so `high` comes only where it equals `low`."""
    @overload
    def uniform(self, low: Numbers = 0.0, high: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """A real from low to high, rounded down, so `high` comes only where it equals `low`."""
    @overload
    def normal(self, loc: Scalar = 0.0, scale: Scalar = 1.0, size: None = None) -> float:
        """Normal, of mean `loc` and standard deviation `scale`."""
    @overload
    def normal(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Normal, of mean `loc` and standard deviation `scale`."""
    def truncated_normal(self, loc: Numbers = 0.0, scale: Numbers = 1.0, low: Numbers = -inf, high: Numbers = inf, size: Size = None) -> Any:
        """Normal, given that it lies from `low` to `high`, however far out that is."""
    @overload
    def laplace(self, loc: Scalar = 0.0, scale: Scalar = 1.0, size: None = None) -> float:
        """Laplace: a density in proportion to exp(-|x - loc| / scale)."""
    @overload
    def laplace(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Laplace: a density in proportion to exp(-|x - loc| / scale)."""
    @overload
    def gumbel(self, loc: Scalar = 0.0, scale: Scalar = 1.0, size: None = None) -> float:
        """Gumbel, the law of maxima: P(X ≤ x) = exp(-exp(-(x - loc)/scale))."""
    @overload
    def gumbel(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Gumbel, the law of maxima: P(X ≤ x) = exp(-exp(-(x - loc)/scale))."""
    @overload
    def logistic(self, loc: Scalar = 0.0, scale: Scalar = 1.0, size: None = None) -> float:
        """Logistic: P(X ≤ x) = 1/(1 + exp(-(x - loc)/scale))."""
    @overload
    def logistic(self, loc: Numbers = 0.0, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Logistic: P(X ≤ x) = 1/(1 + exp(-(x - loc)/scale))."""
    @overload
    def lognormal(self, mean: Scalar = 0.0, sigma: Scalar = 1.0, size: None = None) -> float:
        """The exponential of a normal of this mean and standard deviation."""
    @overload
    def lognormal(self, mean: Numbers = 0.0, sigma: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """The exponential of a normal of this mean and standard deviation."""
    @overload
    def exponential(self, scale: Scalar = 1.0, size: None = None) -> float:
        """Exponential, of mean `scale`."""
    @overload
    def exponential(self, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Exponential, of mean `scale`."""
    @overload
    def rayleigh(self, scale: Scalar = 1.0, size: None = None) -> float:
        """Rayleigh: the length of two normals, each of standard deviation `scale`."""
    @overload
    def rayleigh(self, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Rayleigh: the length of two normals, each of standard deviation `scale`."""
    @overload
    def gamma(self, shape: Scalar, scale: Scalar = 1.0, size: None = None) -> float:
        """Gamma, of mean shape*scale."""
    @overload
    def gamma(self, shape: Numbers, scale: Numbers = 1.0, size: Size = None) -> NDArray[np.float64]:
        """Gamma, of mean shape*scale."""
    @overload
    def beta(self, a: Scalar, b: Scalar, size: None = None) -> float:
        """Beta: a density in proportion to x**(a - 1) * (1 - x)**(b - 1)."""
    @overload
    def beta(self, a: Numbers, b: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Beta: a density in proportion to x**(a - 1) * (1 - x)**(b - 1)."""
    @overload
    def chisquare(self, df: Scalar, size: None = None) -> float:
        """Chi-square, with `df` degrees of freedom."""
    @overload
    def chisquare(self, df: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Chi-square, with `df` degrees of freedom."""
    @overload
    def pareto(self, a: Scalar, size: None = None) -> float:
        """Pareto II, or Lomax: P(X > x) = (1 + x)**-a."""
    @overload
    def pareto(self, a: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Pareto II, or Lomax: P(X > x) = (1 + x)**-a."""
    @overload
    def power(self, a: Scalar, size: None = None) -> float:
        """On [0, 1], with P(X ≤ x) = x**a."""
    @overload
    def power(self, a: Numbers, size: Size = None) -> NDArray[np.float64]:
        """On [0, 1], with P(X ≤ x) = x**a."""
    @overload
    def weibull(self, a: Scalar, size: None = None) -> float:
        """Weibull: P(X > x) = exp(-x**a)."""
    @overload
    def weibull(self, a: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Weibull: P(X > x) = exp(-x**a)."""
    @overload
    def triangular(self, left: Scalar, mode: Scalar, right: Scalar, size: None = None) -> float:
        """A density that rises from `left` to `mode`, and falls to `right`."""
    @overload
    def triangular(self, left: Numbers, mode: Numbers, right: Numbers, size: Size = None) -> NDArray[np.float64]:
        """A density that rises from `left` to `mode`, and falls to `right`."""
    @overload
    def f(self, dfnum: Scalar, dfden: Scalar, size: None = None) -> float:
        """Fisher's F: a ratio of two chi-squares, each over its degrees of freedom."""
    @overload
    def f(self, dfnum: Numbers, dfden: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Fisher's F: a ratio of two chi-squares, each over its degrees of freedom."""
    @overload
    def noncentral_chisquare(self, df: Scalar, nonc: Scalar, size: None = None) -> float:
        """A sum of `df` squares of normals, the squares of whose means sum to `nonc`."""
    @overload
    def noncentral_chisquare(self, df: Numbers, nonc: Numbers, size: Size = None) -> NDArray[np.float64]:
        """A sum of `df` squares of normals, the squares of whose means sum to `nonc`."""
    @overload
    def noncentral_f(self, dfnum: Scalar, dfden: Scalar, nonc: Scalar, size: None = None) -> float:
        """Fisher's F, with a noncentral chi-square in its numerator."""
    @overload
    def noncentral_f(self, dfnum: Numbers, dfden: Numbers, nonc: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Fisher's F, with a noncentral chi-square in its numerator."""
    @overload
    def vonmises(self, mu: Scalar, kappa: Scalar, size: None = None) -> float:
        """An angle from -pi to pi, with a density in proportion to exp(kappa*cos(x - mu))."""
    @overload
    def vonmises(self, mu: Numbers, kappa: Numbers, size: Size = None) -> NDArray[np.float64]:
        """An angle from -pi to pi, with a density in proportion to exp(kappa*cos(x - mu))."""
    @overload
    def wald(self, mean: Scalar, scale: Scalar, size: None = None) -> float:
        """Wald, or inverse Gaussian: its variance is mean**3/scale."""
    @overload
    def wald(self, mean: Numbers, scale: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Wald, or inverse Gaussian: its variance is mean**3/scale."""
    @overload
    def standard_cauchy(self, size: None = None) -> float:
        """Cauchy: a density in proportion to 1/(1 + x**2)."""
    @overload
    def standard_cauchy(self, size: Size = None) -> NDArray[np.float64]:
        """Cauchy: a density in proportion to 1/(1 + x**2)."""
    @overload
    def standard_t(self, df: Scalar, size: None = None) -> float:
        """Student's t, with `df` degrees of freedom."""
    @overload
    def standard_t(self, df: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Student's t, with `df` degrees of freedom."""
    @overload
    def poisson(self, lam: Scalar = 1.0, size: None = None) -> int:
        """Poisson, of mean `lam`."""
    @overload
    def poisson(self, lam: Numbers = 1.0, size: Size = None) -> NDArray[np.int64]:
        """Poisson, of mean `lam`."""
    @overload
    def binomial(self, n: Scalar, p: Scalar, size: None = None) -> int:
        """The successes in `n` trials, each of probability `p`."""
    @overload
    def binomial(self, n: Numbers, p: Numbers, size: Size = None) -> NDArray[np.int64]:
        """The successes in `n` trials, each of probability `p`."""
    @overload
    def geometric(self, p: Scalar, size: None = None) -> int:
        """The trials up to and with the first success, so at least 1."""
    @overload
    def geometric(self, p: Numbers, size: Size = None) -> NDArray[np.int64]:
        """The trials up to and with the first success, so at least 1."""
    @overload
    def negative_binomial(self, n: Scalar, p: Scalar, size: None = None) -> int:
        """The failures before success number `n`, which need not be whole."""
    @overload
    def negative_binomial(self, n: Numbers, p: Numbers, size: Size = None) -> NDArray[np.int64]:
        """The failures before success number `n`, which need not be whole."""
    @overload
    def hypergeometric(self, ngood: Scalar, nbad: Scalar, nsample: Scalar, size: None = None) -> int:
        """The good items among `nsample`, drawn without replacement."""
    @overload
    def hypergeometric(self, ngood: Numbers, nbad: Numbers, nsample: Numbers, size: Size = None) -> NDArray[np.int64]:
        """The good items among `nsample`, drawn without replacement."""
    @overload
    def logseries(self, p: Scalar, size: None = None) -> int:
        """On k ≥ 1, in proportion to p**k / k."""
    @overload
    def logseries(self, p: Numbers, size: Size = None) -> NDArray[np.int64]:
        """On k ≥ 1, in proportion to p**k / k."""
    @overload
    def zipf(self, a: Scalar, size: None = None) -> int:
        """On k from 1 to 2**63 - 1, in proportion to k**-a."""
    @overload
    def zipf(self, a: Numbers, size: Size = None) -> NDArray[np.int64]:
        """On k from 1 to 2**63 - 1, in proportion to k**-a."""
    @overload
    def discrete_gaussian(self, sigma: Scalar, size: None = None) -> int:
        """On all integers, in proportion to exp(-k**2 / (2*sigma**2))."""
    @overload
    def discrete_gaussian(self, sigma: Numbers, size: Size = None) -> NDArray[np.int64]:
        """On all integers, in proportion to exp(-k**2 / (2*sigma**2))."""
    @overload
    def discrete_laplace(self, scale: Scalar, size: None = None) -> int:
        """On all integers, in proportion to exp(-|k| / scale)."""
    @overload
    def discrete_laplace(self, scale: Numbers, size: Size = None) -> NDArray[np.int64]:
        """On all integers, in proportion to exp(-|k| / scale)."""
    @overload
    def bernoulli(self, p: Scalar, size: None = None) -> bool:
        """True with probability `p`."""
    @overload
    def bernoulli(self, p: Numbers, size: Size = None) -> NDArray[np.bool]:
        """True with probability `p`."""
    def sample(self, expr: str | Expression, size: Size = None, /, **values: Numbers) -> Any:
        """Samples of any expression, where each name in it is given a number or an array."""
    def multinomial(self, n: Numbers, pvals: Numbers, size: Size = None) -> NDArray[np.int64]:
        """How many of `n` trials fall to each of some outcomes."""
    def dirichlet(self, alpha: Numbers, size: Size = None) -> NDArray[np.float64]:
        """Dirichlet: random shares, which sum to exactly 1 before each is rounded."""
    def multivariate_normal(self, mean: Numbers, cov: Numbers, size: Size = None, check_valid: str = 'warn', tol: float = 1e-08, *, method: str = 'svd') -> NDArray[np.float64]:
        """Normals of exactly this mean and covariance, with each coordinate rounded once."""
    def multivariate_hypergeometric(self, colors: Numbers, nsample: Whole, size: Size = None, method: str = 'marginals') -> NDArray[np.int64]:
        """How many items of each color are among `nsample`, drawn without replacement."""
    @overload
    def integers(self, low: Whole, high: Whole | None = None, size: None = None, dtype: type[np.int64] = np.int64, endpoint: bool = False) -> np.int64:
        """Uniform integers from `low` up to `high`."""
    @overload
    def integers(self, low: Whole, high: Whole | None = None, size: None = None, dtype: DTypeLike = np.int64, endpoint: bool = False) -> Any:
        """Uniform integers from `low` up to `high`."""
    @overload
    def integers(self, low: ArrayLike, high: ArrayLike | None = None, size: Size = None, dtype: type[np.int64] = np.int64, endpoint: bool = False) -> NDArray[np.int64]:
        """Uniform integers from `low` up to `high`."""
    @overload
    def integers(self, low: ArrayLike, high: ArrayLike | None = None, size: Size = None, dtype: DTypeLike = np.int64, endpoint: bool = False) -> NDArray[Any]:
        """Uniform integers from `low` up to `high`."""
    def bytes(self, length: Whole) -> builtins.bytes:
        """Fair random bytes."""
    @overload
    def choice(self, a: Whole, size: None = None, replace: bool = True, p: Numbers | None = None, axis: int = 0, shuffle: bool = True, *, weights: Numbers | None = None, logits: Numbers | None = None) -> int:
        """Random items: equally likely, or in exact proportion to `p`, `weights` or `logits`."""
    @overload
    def choice(self, a: Whole, size: Size = None, replace: bool = True, p: Numbers | None = None, axis: int = 0, shuffle: bool = True, *, weights: Numbers | None = None, logits: Numbers | None = None) -> NDArray[np.int64]:
        """Random items: equally likely, or in exact proportion to `p`, `weights` or `logits`."""
    @overload
    def choice(self, a: ArrayLike | Sequence[Any], size: None = None, replace: bool = True, p: Numbers | None = None, axis: int = 0, shuffle: bool = True, *, weights: Numbers | None = None, logits: Numbers | None = None) -> Any:
        """Random items: equally likely, or in exact proportion to `p`, `weights` or `logits`."""
    @overload
    def choice(self, a: ArrayLike | Sequence[Any], size: Size = None, replace: bool = True, p: Numbers | None = None, axis: int = 0, shuffle: bool = True, *, weights: Numbers | None = None, logits: Numbers | None = None) -> NDArray[Any]:
        """Random items: equally likely, or in exact proportion to `p`, `weights` or `logits`."""
    def permutation(self, x: ArrayLike | Sequence[Any], axis: int = 0) -> NDArray[Any]:
        """A shuffled copy, with every order equally likely."""
    def shuffle(self, x: NDArray[Any] | MutableSequence[Any], axis: int = 0) -> None:
        """Shuffle in place, with every order equally likely."""
    def permuted(self, x: ArrayLike, *, axis: int | None = None, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Shuffle each row of an array on its own, with every order equally likely."""
