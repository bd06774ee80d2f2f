"""The C expression for the raw bits of each PTX instruction's result. An unknown instruction raises."""

from typing import NamedTuple

TYPES = {f"{letter}{width}" for letter in "bus" for width in (8, 16, 32, 64)} | {"f16", "f32", "f64", "pred"}
_DIRECTED = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_ORDER = {
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "lo": "<",
    "ls": "<=",
    "hi": ">",
    "hs": ">=",
}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
# `@` stands for the suffix of C's float functions.
_FLOAT = {
    "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}", "abs": "fabs@({0})",
    "fma": "fma@({0}, {1}, {2})", "mad": "fma@({0}, {1}, {2})", "min": "fmin@({0}, {1})", "max": "fmax@({0}, {1})",
    "sqrt": "sqrt@({0})", "rsqrt": "1 / sqrt({0})", "rcp": "1 / {0}", "ex2": "exp2({0})", "lg2": "log2({0})",
    "sin": "sin({0})", "cos": "cos({0})", "tanh": "tanh({0})", "copysign": "copysign@({1}, {0})",
}  # fmt: skip
_INTEGER = {
    "add": "{0} + {1}", "sub": "{0} - {1}", "neg": "-{0}", "abs": "{0} < 0 ? -{0} : {0}", "not": "~{0}", "cnot": "!{0}",
    "div": "{1} ? (s128){0} / {1} : -1", "rem": "{1} ? (s128){0} % {1} : {0}", "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}", "and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}",
    "popc": "__builtin_popcountll({0})", "prmt": "permute({0}, {1}, {2})", "activemask": "~0",
}  # fmt: skip
_TESTS = {"finite": "isfinite", "infinite": "isinf", "number": "!isnan", "notanumber": "isnan", "normal": "isnormal"}


def bits(kind: str) -> int:
    return 8 if kind == "pred" else int(kind[1:])


class Operand(NamedTuple):
    raw: str

    def read(self, kind: str, flush: bool = False) -> str:
        if kind[0] != "f":
            return f"(({kind}){self.raw})" if kind != "pred" else f"({self.raw} != 0)"
        return f"ftz(as_f32({self.raw}))" if flush and kind == "f32" else f"as_{kind}({self.raw})"


def _stored(value: str, kind: str, options: list[str]) -> str:
    if kind[0] != "f":
        return f"(u64)({kind})({value})"
    value = f"fmin(fmax({value}, 0), 1)" if "sat" in options else value
    return f"of_f32(ftz({value}))" if kind == "f32" and "ftz" in options else f"of_{kind}({value})"


def result_of(name: str, options: list[str], operands: list[Operand]) -> str:
    kinds = [option for option in options if option in TYPES]
    if not kinds:
        raise NotImplementedError(f"the PTX instruction {name}.{'.'.join(options)}")
    kind, values = kinds[-1], [operand.read(kinds[-1], "ftz" in options) for operand in operands]
    directed = next((_DIRECTED[option] for option in options if option in _DIRECTED), None)
    if name == "mov":
        return values[0] if kind == "pred" else operands[0].raw
    if name == "selp":
        return f"{operands[2].raw} ? {operands[0].raw} : {operands[1].raw}"
    if name == "testp":
        return f"!!{_TESTS[options[0]]}({values[0]})"
    if name in ("setp", "set"):
        test = _comparison(options[0], kind, *values[:2])
        test = f"({test}) {_LOGIC[options[1]]} {operands[2].read('pred')}" if options[1] in _LOGIC else test
        return test if name == "setp" else _stored(f"({test}) ? {1 if kinds[0][0] == 'f' else -1} : 0", kinds[0], [])
    if name == "cvt":
        return _stored(_converted(values[0], kinds[0], kinds[1], options, directed), kinds[0], options)
    if kind[0] == "f" and name in _FLOAT and "NaN" not in options:
        form = _FLOAT[name].replace("@", "f" if kind == "f32" else "")
        if directed:
            return _stored(
                f"ROUNDED({kind}, {directed}, {', '.join([*values, '0', '0'][:3])}, {form.format(*'xyz')})",
                kind,
                options,
            )
        return _stored(form.format(*values), kind, options)
    if kind == "pred" and name == "not":
        return f"!{values[0]}"
    return _integer(name, options, kind, operands, values)


def _comparison(test: str, kind: str, a: str, b: str) -> str:
    if kind[0] != "f":
        return f"{a} {_ORDER[test]} {b}"
    unordered = f"isunordered({a}, {b})"
    if test in ("nan", "num"):
        return unordered if test == "nan" else f"!{unordered}"
    return f"{unordered} || {a} {_ORDER[test[:2]]} {b}" if test[2:] else f"!{unordered} && {a} {_ORDER[test]} {b}"


def _converted(value: str, to: str, source: str, options: list[str], directed: str | None) -> str:
    value = next((f"{_TO_INTEGER[option]}({value})" for option in options if option in _TO_INTEGER), value)
    if to[0] == "f":
        return f"ROUNDED(f64, {directed}, {value}, 0, 0, ({to})x)" if directed else f"({to}){value}"
    if source[0] != "f" and "sat" not in options:
        return value
    top = bits(to) - (to[0] == "s")
    return f"clamped({value}, {f'-((s128)1 << {top})' if to[0] == 's' else 0}, ((s128)1 << {top}) - 1)"


def _integer(name: str, options: list[str], kind: str, operands: list[Operand], values: list[str]) -> str:
    width, wide = bits(kind), "s128" if kind[0] == "s" else "u128"
    counts = [operand.read("u32") for operand in operands]
    if name in ("mul", "mad", "madc"):
        value = f"(({wide}){values[0]} * {values[1]} >> {width if 'hi' in options else 0})"
        kind = f"{kind[0]}{2 * width}" if "wide" in options else kind
        operands = [Operand(value), operands[2] if operands[2:] else Operand("0")]
        name = "addc" if name == "madc" else "add"
        values = [operand.read(kind) for operand in operands]
    if name in ("addc", "subc") or "cc" in options:
        a, b = (operand.read(f"u{width}") for operand in operands)
        sign = "+" if name.startswith("add") else "-"
        keep = f"carry = total >> {width} & 1;" if "cc" in options else ""
        value = (
            f"({{ u128 total = (u128){a} {sign} {b} {sign} {'carry' if name.endswith('c') else 0}; {keep} total; }})"
        )
    elif name in ("shl", "shr"):
        value = f"({wide}){values[0]} {'<<' if name == 'shl' else '>>'} ({counts[1]} > {width} ? {width} : {counts[1]})"
    elif name == "shf":
        by = f"({counts[2]} & 31)" if "wrap" in options else f"({counts[2]} > 32 ? 32 : {counts[2]})"
        value = f"((u64){values[1]} << 32 | {values[0]}) " + (f"<< {by} >> 32" if "l" in options else f">> {by}")
    elif name == "clz":
        value = f"{values[0]} ? __builtin_clzll({values[0]}) - {64 - width} : {width}"
    elif name == "bfe":
        spare = f"(128 - (u8){counts[2]})"
        value = f"(u8){counts[2]} ? ({wide})((u128)(({wide}){values[0]} >> (u8){counts[1]}) << {spare}) >> {spare} : 0"
    elif name == "bfi":
        field = f"((((u128)1 << (u8){counts[3]}) - 1) << (u8){counts[2]})"
        value = f"({values[1]} & ~{field}) | ((u128){values[0]} << (u8){counts[2]} & {field})"
    elif name in _INTEGER and kind[0] != "f" and not (name == "prmt" and options[1:]) and "sat" not in options:
        value = _INTEGER[name].format(*values)
    else:
        raise NotImplementedError(f"the PTX instruction {name}.{'.'.join(options)}")
    return _stored(value, kind, [])
