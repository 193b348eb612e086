"""Translates a CasADi function into an object file, instruction by instruction, through LLVM."""

import struct

import casadi
import llvmlite.binding as llvm

from itsqp_exp.files import digest
from itsqp_exp.native.kernel import MachineCode, target_machine

# In a template, {a} and {b} are the operands, {r} is the result and {f} the floating-point flags.
_TEMPLATES = {
    "ADD": "{r} = fadd {f} double {a}, {b}",
    "SUB": "{r} = fsub {f} double {a}, {b}",
    "MUL": "{r} = fmul {f} double {a}, {b}",
    "DIV": "{r} = fdiv double {a}, {b}",
    "NEG": "{r} = fneg double {a}",
    "ASSIGN": "{r} = fadd double {a}, -0.0",
    "SQ": "{r} = fmul {f} double {a}, {a}",
    "TWICE": "{r} = fadd double {a}, {a}",
    "INV": "{r} = fdiv double 1.0, {a}",
    "IF_ELSE_ZERO": "{r}t = fcmp une double {a}, 0.0\n{r} = select i1 {r}t, double {b}, double 0.0",
    "NOT": "{r}t = fcmp oeq double {a}, 0.0\n{r} = uitofp i1 {r}t to double",
    "SIGN": "{r}t = fcmp one double {a}, 0.0\n{r}s = call double @llvm.copysign.f64(double 1.0, double {a})\n"
    "{r} = select i1 {r}t, double {r}s, double {a}",
}
for _name, _test in {"LT": "olt", "LE": "ole", "EQ": "oeq", "NE": "une"}.items():
    _TEMPLATES[_name] = f"{{r}}t = fcmp {_test} double {{a}}, {{b}}\n{{r}} = uitofp i1 {{r}}t to double"
for _name in ("AND", "OR"):
    _TEMPLATES[_name] = (
        "{r}a = fcmp une double {a}, 0.0\n{r}b = fcmp une double {b}, 0.0\n"
        f"{{r}}t = {_name.lower()} i1 {{r}}a, {{r}}b\n{{r}} = uitofp i1 {{r}}t to double"
    )
_UNARY = {name: f"llvm.{name.lower()}.f64" for name in "SQRT SIN COS EXP LOG FABS FLOOR CEIL".split()} | {
    name: name.lower() for name in "TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF LOG1P EXPM1".split()
}
_BINARY = {name: name.lower() for name in ("ATAN2", "FMOD", "HYPOT", "REMAINDER")} | {
    "POW": "llvm.pow.f64",
    "CONSTPOW": "llvm.pow.f64",
    "COPYSIGN": "llvm.copysign.f64",
    "FMIN": "llvm.minnum.f64",
    "FMAX": "llvm.maxnum.f64",
}
_TEMPLATES |= {name: f"{{r}} = call double @{call}(double {{a}})" for name, call in _UNARY.items()}
_TEMPLATES |= {name: f"{{r}} = call double @{call}(double {{a}}, double {{b}})" for name, call in _BINARY.items()}
_BY_CODE = {getattr(casadi, f"OP_{name}"): template for name, template in _TEMPLATES.items()}
_DECLARATIONS = [f"declare double @{call}(double)" for call in _UNARY.values()] + [
    f"declare double @{call}(double, double)" for call in sorted(set(_BINARY.values()))
]
# LLVM's time grows faster than the length of a basic block, and of a function. So long code is cut into both.
_BLOCK, _PIECE = 600, 6_000
MAX_KEPT = 400_000  # Values that pass from piece to piece, on the stack.
_ARGUMENTS = ", ".join(f"ptr noalias %{name}" for name in ("in0", "in1", "out0", "out1"))


def _access(name: str, array: str, index: int) -> str:
    return f"{name}p = getelementptr double, ptr %{array}, i64 {index}"


def _pieces(function: casadi.Function, flags: str) -> list[str]:
    """The bodies of functions to run in turn. A value that a later one needs goes to its register's place in `kept`."""
    pieces: list[list[str]] = []
    constants: dict[int, str] = {}
    loads: dict[int, tuple[str, int]] = {}
    made: dict[int, tuple[int, int]] = {}  # The instruction that wrote each register, and its line.

    def operand(register: int, name: str) -> str:
        if register in constants:
            return constants[register]
        if register in made:
            k, line = made[register]
            if k // _PIECE == len(pieces) - 1:
                return f"%v{k}"
            pieces[k // _PIECE][line] += f"\n{_access(f'%k{k}', 'kept', register)}\nstore double %v{k}, ptr %k{k}p"
            loads[register] = "kept", register
            del made[register]
        # An input is loaded at each use: cheaper than the spill that an early load would need.
        pieces[-1] += _access(name, *loads[register]), f"{name} = load double, ptr {name}p"
        return name

    for k in range(function.n_instructions()):
        if k % _PIECE == 0:
            pieces.append([])
        lines, code = pieces[-1], function.instruction_id(k)
        if k % _BLOCK == _BLOCK - 1:
            lines.append(f'callbr void asm sideeffect "", ""() to label %block{k} []\nblock{k}:')
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        operands = [] if code == casadi.OP_INPUT else [operand(each, f"%x{k}_{i}") for i, each in enumerate(inputs)]
        if code == casadi.OP_OUTPUT:
            lines += _access(f"%o{k}", f"out{outputs[0]}", outputs[1]), f"store double {operands[0]}, ptr %o{k}p"
            continue
        constants.pop(outputs[0], None)
        made.pop(outputs[0], None)
        if code == casadi.OP_INPUT:
            loads[outputs[0]] = f"in{inputs[0]}", inputs[1]
        elif code == casadi.OP_CONST:
            constants[outputs[0]] = "0x" + struct.pack(">d", function.instruction_constant(k)).hex().upper()
        elif code in _BY_CODE:
            made[outputs[0]] = k, len(lines)
            lines.append(_BY_CODE[code].format(r=f"%v{k}", a=operands[0], b=operands[-1], f=flags))
        else:
            raise NotImplementedError(f"CasADi operation {code} has no translation to machine code")
    return ["\n".join(lines) for lines in pieces]


def lower(function: casadi.Function, fuse: bool = False) -> MachineCode:
    """Machine code for an SX function of at most two inputs and two outputs.

    `fuse` allows fused multiply-adds. Raises NotImplementedError on an unknown operation, and beyond `MAX_KEPT`.
    """
    if function.sz_w() > MAX_KEPT:
        raise NotImplementedError(f"it needs more than {MAX_KEPT:,} intermediate values at once")
    pieces = _pieces(function, "contract" if fuse else "")
    symbol, parts, body = f"kernel_{digest(*pieces)}", [], "".join(pieces[:1])
    if len(pieces) > 1:
        heads = [f"void @piece{i}({_ARGUMENTS}, ptr noalias %kept)" for i in range(len(pieces))]
        parts = [
            f"define internal {head} nounwind {{\n{text}\nret void\n}}"
            for head, text in zip(heads, pieces, strict=True)
        ]
        body = "\n".join([f"%kept = alloca double, i64 {function.sz_w()}", *(f"call {head}" for head in heads)])
    entry = f"define void @{symbol}({_ARGUMENTS}) nounwind {{\n{body}\nret void\n}}"
    module = llvm.parse_assembly("\n".join([*_DECLARATIONS, *parts, entry]))
    module.triple = llvm.get_process_triple()
    return MachineCode(symbol, target_machine().emit_object(module))
