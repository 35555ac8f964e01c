"""The four codes, from their definitions in docs/codes.md alone. Slow and plain on purpose."""

import functools
import itertools
import math

RS, CAUCHY, XOR, RW = range(4)


def times(a, b):
    product = 0
    for bit in range(8):
        if b >> bit & 1:
            product ^= a
        a = a << 1 ^ (0x11D if a & 0x80 else 0)
    return product


@functools.cache
def multiples(factor):
    return bytes(times(factor, byte) for byte in range(256))


def over(a, b):
    return multiples(b).index(a)


def product(factors):
    return functools.reduce(times, factors, 1)


def combine(factors, elements):
    """The sum of factor · element, at every byte offset."""
    total = 0
    for factor, element in zip(factors, elements, strict=True):
        if factor:
            total ^= int.from_bytes(element.translate(multiples(factor)), "little")
    return total.to_bytes(len(elements[0]), "little")


def depth_of(shape):
    if shape.code != XOR:
        return 1
    return next(p for p in itertools.count(max(3, shape.data))
                if all(p % divisor for divisor in range(2, math.isqrt(p) + 1))) - 1


def rs_parity(shape, j):
    return [[product(over((127 + j) ^ t, i ^ t) for t in range(127) if t != i)
             for i in range(shape.data)]]


def cauchy_parity(shape, j):
    n = shape.data
    return [[over(times(i ^ n, n + j), times(i ^ (n + j), n)) for i in range(n)]]


def xor_parity(shape, j):
    p = depth_of(shape) + 1

    def diagonal(e):
        return [i == (e - j * d) % p for d in range(shape.data) for i in range(p - 1)]
    return [[a ^ b for a, b in zip(diagonal(e), diagonal(p - 1))] for e in range(p - 1)]


@functools.cache
def generator(shape):
    """For each element of a row, its factors over the message: the data, then any slack."""
    if shape.code == RW:
        return [bytes(product([s + 1] * (t + 1)) for t in range(shape.data + shape.slack))
                for s in range(shape.data + shape.parity)]
    parity = {RS: rs_parity, CAUCHY: cauchy_parity, XOR: xor_parity}[shape.code]
    count = shape.data * depth_of(shape)
    return ([bytes(i == k for i in range(count)) for k in range(count)]
            + [bytes(factors) for j in range(shape.parity) for factors in parity(shape, j)])


def decode(shape, known):
    """The message, from {element number: bytes}. All that is known must fit it."""
    factors = generator(shape)
    count = len(factors[0])
    # Gauss-Jordan elimination; an equation is its factors followed by its bytes.
    solved, rest = [], [factors[number] + element for number, element in known.items()]
    for column in range(count):
        pivot = next((equation for equation in rest if equation[column]), None)
        assert pivot, f"elements {sorted(known)} do not determine the row"
        rest.remove(pivot)
        pivot = combine([over(1, pivot[column])], [pivot])
        solved, rest = ([combine([1, equation[column]], [equation, pivot]) if equation[column]
                         else equation for equation in equations] for equations in (solved, rest))
        solved.append(pivot)
    assert not any(left.strip(b"\0") for left in rest), "the parity does not fit the code"
    return [equation[count:] for equation in solved]
