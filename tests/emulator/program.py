"""Reading the text of a kernel."""

import re
from typing import NamedTuple

import numpy as np

from .arithmetic import ARITHMETIC
from .values import TYPES, Fault, Operand


class Instruction(NamedTuple):
    text: str
    guard: str | None
    name: str
    """With its modifiers, but without types, vector sizes and ``ftz``."""
    types: tuple[str, ...]
    flushes: bool
    operands: tuple[Operand, ...]
    """A vector is a tuple of registers, and an address one of its base and its offset."""


class Stretch(NamedTuple):
    """Instructions that are entered only at the first, and left only after the last."""

    instructions: list[Instruction]
    collective: bool
    """Its threads work together, so a block must enter it as a whole."""


def _operand(text: str) -> Operand:
    if text.startswith("["):
        base, _, offset = text.strip("[]").partition("+")
        return base, offset or "0"
    return tuple(text.strip("{}").split(",")) if text.startswith("{") else text


def _instruction(text: str) -> Instruction:
    words = text.split()
    guard = words.pop(0)[1:] if text.startswith("@") else None
    parts = words[0].replace("::cta", "").split(".")
    name = ".".join(part for part in parts if part not in TYPES and not re.fullmatch(r"ftz|[vx][124]", part))
    types = tuple(part for part in parts if part in TYPES)
    if name in ARITHMETIC and re.fullmatch(r"b?f16(x2)?", types[0]):
        raise Fault(f"unknown instruction {words[0]}")
    operands = re.findall(r"\{.*?\}|\[.*?\]|[^,]+", "".join(words[1:]))
    return Instruction(" ".join(text.split()), guard, name, types, "ftz" in parts, tuple(map(_operand, operands)))


class Program:
    """One kernel, from the text of its PTX."""

    def __init__(self, ptx: str) -> None:
        ptx = re.sub(r"\{ // callseq[^}]*__assertfail[^}]*\}", "", ptx)  # it prints a message, and a trap follows
        ptx = re.sub(r"//.*|\.loc\s.*|\.pragma.*|\.maxnreg.*|\$L__(tmp|func_)\w+:", "", ptx)
        found = re.search(r"\.entry (\w+)\((.*?)\)\s*\.reqntid (\d+)\s*\{(.*?)\}\s*\.file", ptx, re.DOTALL)
        if found is None:
            raise Fault("unknown form of kernel")
        self.name = found[1]
        self.parameters = re.findall(r"\w+_param_\d+", found[2])
        self.threads = int(found[3])
        self.labels: dict[str, int] = {}
        self.registers: dict[str, np.dtype] = {}
        runs: list[list[Instruction]] = [[]]
        for statement in re.split(r";|(?<=\w:)\s", found[4]):
            statement = statement.lstrip("{} \t\n").rstrip()
            if statement.startswith(".reg"):
                self._declare(statement)
            elif statement.endswith(":"):
                self.labels[statement[:-1]] = len(runs)
                runs.append([])
            elif statement:
                runs[-1].append(_instruction(statement))
                if runs[-1][-1].name in ("bra", "bra.uni", "ret", "trap"):
                    runs.append([])
        self.stretches = [Stretch(run, any("sync" in each.name.split(".") for each in run)) for run in runs]
        shared = [each for run in runs for each in run if each.name in ("ld.shared", "st.shared")]
        self.grain = min([4, *(TYPES[each.types[0]].itemsize for each in shared)])
        """The bytes of its smallest access to shared memory."""
        self.lasting = set().union(*map(self._read_before_written, runs))
        """The registers that carry values from one stretch to another."""

    def _declare(self, statement: str) -> None:
        _, kind, names = statement.split(None, 2)
        for name, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", names):
            for number in range(int(count)) if count else [""]:
                self.registers[f"{name}{number}"] = TYPES[kind[1:].replace("f", "b")]

    def _read_before_written(self, run: list[Instruction]) -> set[str]:
        read: set[str] = set()
        written: set[str] = set()
        for each in run:
            names = [{operand} if isinstance(operand, str) else set(operand) for operand in each.operands]
            surely_writes = names and not each.guard and not each.name.startswith(("st.", "cp."))
            results = names.pop(0) if surely_writes else set()
            read |= {(each.guard or "").lstrip("!")}.union(*names) - written
            written |= results
        return read & self.registers.keys()
