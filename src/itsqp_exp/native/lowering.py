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
# LLVM's time grows faster than the length of a basic block, so long code is cut into blocks.
_BLOCK = 600


def _body(function: casadi.Function, flags: str) -> list[str]:
    lines: list[str] = []
    registers: dict[int, str] = {}
    loads: dict[int, list[int]] = {}

    def operand(register: int, name: str) -> str:
        # An input is loaded at each use: cheaper than the spill that an early load would need.
        if register not in loads:
            return registers[register]
        argument, index = loads[register]
        lines.append(f"{name}p = getelementptr double, ptr %in{argument}, i64 {index}")
        lines.append(f"{name} = load double, ptr {name}p")
        return name

    for k in range(function.n_instructions()):
        if k % _BLOCK == _BLOCK - 1:
            lines.append(f'callbr void asm sideeffect "", ""() to label %block{k} []\nblock{k}:')
        code, inputs, outputs = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == casadi.OP_INPUT:
            loads[outputs[0]] = inputs
            continue
        operands = [operand(register, f"%x{k}_{i}") for i, register in enumerate(inputs)]
        if code == casadi.OP_OUTPUT:
            lines.append(f"%p{k} = getelementptr double, ptr %out{outputs[0]}, i64 {outputs[1]}")
            lines.append(f"store double {operands[0]}, ptr %p{k}")
            continue
        loads.pop(outputs[0], None)
        if code == casadi.OP_CONST:
            registers[outputs[0]] = "0x" + struct.pack(">d", function.instruction_constant(k)).hex().upper()
        elif code in _BY_CODE:
            lines.append(_BY_CODE[code].format(r=f"%v{k}", a=operands[0], b=operands[-1], f=flags))
            registers[outputs[0]] = f"%v{k}"
        else:
            raise NotImplementedError(f"CasADi operation {code} has no translation to machine code")
    return lines


def lower(function: casadi.Function, fuse: bool = False) -> MachineCode:
    """Machine code for an SX function of at most two inputs and two outputs.

    `fuse` allows fused multiply-adds. Raises NotImplementedError on an unknown operation.
    """
    body = "\n".join(_body(function, "contract" if fuse else ""))
    symbol = f"kernel_{digest(body)}"
    arguments = ", ".join(f"ptr noalias %{name}" for name in ("in0", "in1", "out0", "out1"))
    text = "\n".join([*_DECLARATIONS, f"define void @{symbol}({arguments}) nounwind {{", body, "ret void", "}"])
    module = llvm.parse_assembly(text)
    module.triple = llvm.get_process_triple()
    return MachineCode(symbol, target_machine().emit_object(module))
