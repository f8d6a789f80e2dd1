"""Polynomials over GF(2). Bit i of an integer, or element i of a sequence, multiplies D^i."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def remainder(a: int, b: int) -> int:
    while a.bit_length() >= b.bit_length():
        a ^= b << (a.bit_length() - b.bit_length())
    return a


def gcd(a: int, b: int) -> int:
    while b:
        a, b = b, remainder(a, b)
    return a


def periods(polynomial: int) -> list[int]:
    """The least p whose multiples are all k for which 1 + D^k shares a factor with `polynomial`."""
    found: list[int] = []
    power = 1
    for k in range(1, 1 << polynomial.bit_length() - 1):
        power = remainder(power << 1, polynomial)
        if gcd(polynomial, power ^ 1) != 1 and all(k % period for period in found):
            found.append(k)
    return found


def multiply(sequence: Tensor, polynomial: int, stride: int = 1) -> Tensor:
    """sequence(D) polynomial(D^stride), cut to the length of the sequence."""
    length = sequence.shape[-1]
    product = torch.zeros_like(sequence)
    for power in range(polynomial.bit_length()):
        delay = power * stride
        if polynomial >> power & 1 and delay < length:
            product = product ^ pad(sequence.narrow(-1, 0, length - delay), (delay, 0))
    return product


def divide(sequence: Tensor, polynomial: int) -> Tensor:
    """sequence(D) / f(D) in log(length) steps, because 1 / f(D) = f(D) f(D^2) f(D^4) ..."""
    stride = 1
    while polynomial != 1 and stride < sequence.shape[-1]:
        sequence = multiply(sequence, polynomial, stride)
        stride = 2 * stride
    return sequence
