"""HTK parameter kinds, such as ``MFCC_E_D_A``, and its unit of time."""

from typing import NamedTuple

UNITS_IN_A_SECOND = 10**7
"""HTK and Julius count time in 100 ns."""
UNITS_IN_A_MS = UNITS_IN_A_SECOND / 1000
COMPUTABLE_BASES = ("MFCC", "FBANK", "MELSPEC")
BASES = {
    "LPC": 1,
    "LPREFC": 2,
    "LPCEPSTRA": 3,
    "LPDELCEP": 4,
    "MFCC": 6,
    "FBANK": 7,
    "MELSPEC": 8,
    "USER": 9,
    "PLP": 11,
}
QUALIFIERS = {
    "E": 0o100,
    "0": 0o20000,
    "N": 0o200,
    "D": 0o400,
    "A": 0o1000,
    "T": 0o100000,
    "Z": 0o4000,
    "C": 0o2000,
    "K": 0o10000,
}


class Kind(NamedTuple):
    base: str
    qualifiers: str

    @classmethod
    def parse(cls, kind: str) -> "Kind":
        base, *given = str(kind).strip().upper().split("_")
        if base not in BASES or not set(given) <= set(QUALIFIERS):
            raise ValueError(
                f"kind must be one of {', '.join(BASES)}, followed by any of _{', _'.join(QUALIFIERS)}; got {kind!r}"
            )
        return cls(base, "".join(q for q in QUALIFIERS if q in given))

    @classmethod
    def from_code(cls, code: int) -> "Kind | None":
        base = next((name for name, number in BASES.items() if number == code & 0o77), None)
        return None if base is None else cls(base, "".join(q for q, bit in QUALIFIERS.items() if code & bit))

    @classmethod
    def computable(cls, kind: str) -> "Kind":
        """A kind that the front end can compute. ``_C`` and ``_K`` only say how a file is stored, and are dropped."""
        try:
            parsed = cls.parse(kind).without("CK")
        except ValueError:
            parsed = cls("USER", "")
        has = set(parsed.qualifiers)
        for broken, rule in (
            (
                parsed.base not in COMPUTABLE_BASES or "T" in has,
                "be MFCC, FBANK or MELSPEC with any of _E, _0, _D, _A, _N, _Z",
            ),
            ("A" in has and "D" not in has, "have _D to have _A"),
            ("N" in has and not ("D" in has and has & {"E", "0"}), "have _D, and _E or _0, to have _N"),
            ("0" in has and parsed.base != "MFCC", "be MFCC to have _0"),
        ):
            if broken:
                raise ValueError(f"kind must {rule}; got {kind!r}")
        return parsed

    def without(self, qualifiers: str) -> "Kind":
        return Kind(self.base, "".join(q for q in self.qualifiers if q not in qualifiers))

    def has(self, qualifier: str) -> bool:
        return qualifier in self.qualifiers

    @property
    def delta_order(self) -> int:
        return self.has("D") + self.has("A")

    @property
    def code(self) -> int:
        return BASES[self.base] + sum(QUALIFIERS[q] for q in self.qualifiers)

    def __str__(self) -> str:
        return "_".join([self.base, *self.qualifiers])
