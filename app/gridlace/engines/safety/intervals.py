"""Intervals as complex numbers, from the real to the imaginary part, so that `+` adds two."""

from gridlace.network.kernels import inner_kernel

ONE = 1 + 1j


@inner_kernel
def times(first: complex, second: complex) -> complex:
    a, b = first.real * second.real, first.real * second.imag
    c, d = first.imag * second.real, first.imag * second.imag
    return complex(min(a, b, c, d), max(a, b, c, d))


@inner_kernel
def scaled(factor: float, interval: complex) -> complex:
    low, high = factor * interval.real, factor * interval.imag
    return complex(min(low, high), max(low, high))


@inner_kernel
def hull(first: complex, second: complex) -> complex:
    return complex(min(first.real, second.real), max(first.imag, second.imag))


@inner_kernel
def common(first: complex, second: complex) -> complex:
    return complex(max(first.real, second.real), min(first.imag, second.imag))


@inner_kernel
def largest_square(interval: complex) -> float:
    return max(interval.real**2, interval.imag**2)


@inner_kernel
def square(interval: complex) -> complex:
    return complex(max(interval.real, -interval.imag, 0.0) ** 2, largest_square(interval))


@inner_kernel
def reciprocal(interval: complex) -> complex:
    """Of one that is positive."""
    return complex(1 / interval.imag, 1 / interval.real)


@inner_kernel
def summed_times(amount: complex, rate: complex) -> complex:
    """For a sum of amounts of either sign, each of which may have a rate of its own."""
    return times(complex(amount.real, 0), rate) + times(complex(0, amount.imag), rate)
