"""Each state of a rule model as one integer, its *code*."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices
from smp.expressions.evaluation import Scope
from smp.model.model import ModelData
from smp.statespace.variables import initial_values, ranges_of

_WORD = 2**63  # the values that one integer can tell apart
_NUMBERING = threading.Lock()


class Coding:
    """The variables are the digits of a mixed-radix number, which is the code.

    `digits` holds each variable's least value, number of values and stride.
    """

    word_count = 1

    def __init__(self, model: ModelData, scope: Scope) -> None:
        self.model, self.scope = model, scope
        self.digits: dict[str, tuple[int, int, int]] = {}
        self.size = 1
        for name, (low, high, _) in ranges_of(model, scope).items():
            self.digits[name] = (low, high - low + 1, self.size)
            self.size *= high - low + 1

    @cached_property
    def initial(self) -> Indices:
        """The sorted codes of the initial states."""
        return np.sort(self.codes_of(initial_values(self.model, self.scope)))

    def codes_of(self, values: Indices) -> Indices:
        """The codes of states that are given as rows of the variables' values."""
        lows, _, strides = np.array(list(self.digits.values())).T
        return np.asarray((values - lows) @ strides)

    def _holding(self, name: str, codes: Indices) -> Indices:
        """For each state, the integer of which this variable is a digit."""
        return codes

    def values(self, name: str, codes: Indices) -> Floats:
        low, size, stride = self.digits[name]
        upper = self._holding(name, codes) // stride
        digit = upper & (size - 1) if size & (size - 1) == 0 else upper - upper // size * size
        return digit + float(low)

    def changed(self, codes: Indices, gains: Mapping[str, Indices]) -> Indices:
        """The codes of these states after `gains` have been added to some variables."""
        targets = codes.astype(np.int64)
        for name, gain in gains.items():
            targets += gain * self.digits[name][2]
        return targets

    def name(self, code: int) -> str:
        digits = self.digits.items()
        return ",".join(
            f"{key}={code // stride % size + low}" for key, (low, size, stride) in digits
        )


class WideCoding(Coding):
    """A coding for ranges whose product passes 2^63.

    A state takes several 64-bit words, and its code is its number in a table of the states met so
    far.
    """

    def __init__(self, model: ModelData, scope: Scope) -> None:
        super().__init__(model, scope)
        self._word_of: dict[str, int] = {}
        word, stride = 0, 1
        for name, (low, size, _) in self.digits.items():
            if stride * size >= _WORD:
                word, stride = word + 1, 1
            self.digits[name], self._word_of[name] = (low, size, stride), word
            stride *= size
        self.word_count = word + 1
        self._words = np.zeros((1, self.word_count), np.int64)
        self._codes: dict[bytes, int] = {}

    def _numbered(self, words: Indices) -> Indices:
        keys, known = np.ascontiguousarray(words).view(f"V{8 * self.word_count}"), self._codes
        with _NUMBERING:
            before = len(known)
            numbers = [known.setdefault(key, len(known)) for key in keys.ravel().tolist()]
            if len(known) > len(self._words):
                self._words = np.resize(self._words, (2 * len(known), self.word_count))
            codes = np.array(numbers, np.int64)
            self._words[codes[codes >= before]] = words[codes >= before]
        return codes

    def codes_of(self, values: Indices) -> Indices:
        words = np.zeros((len(values), self.word_count), np.int64)
        for column, (name, (low, _, stride)) in zip(values.T, self.digits.items()):
            words[:, self._word_of[name]] += (column - low) * stride
        return self._numbered(words)

    def _holding(self, name: str, codes: Indices) -> Indices:
        return np.asarray(self._words[codes, self._word_of[name]])

    def changed(self, codes: Indices, gains: Mapping[str, Indices]) -> Indices:
        words = self._words[codes]
        for name, gain in gains.items():
            words[:, self._word_of[name]] += gain * self.digits[name][2]
        return self._numbered(words)

    def name(self, code: int) -> str:
        words = self._words[code].tolist()
        return ",".join(
            f"{key}={words[self._word_of[key]] // stride % size + low}"
            for key, (low, size, stride) in self.digits.items()
        )


def coding_of(model: ModelData, scope: Scope) -> Coding:
    coding = Coding(model, scope)
    return coding if coding.size < _WORD else WideCoding(model, scope)
