"""A PTX module as C: its variables, functions and control flow. Arithmetic is in `arithmetic.py`."""

import re
import struct
from pathlib import Path

from .arithmetic import TYPES, Operand, bits, result_of

_PRELUDE = (Path(__file__).parent / "prelude.h").read_text()
_FUNCTION = re.compile(r"\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?([^{;]*)([{;])")
_VARIABLE = re.compile(r"\.(global|const|shared|local|param)\b.*?\.(\w+)\s+([\w$]+)(?:\[(\d*)\])?\s*(?:=(.*))?$", re.S)
_STATEMENT = re.compile(r"\s*([{}]|[\w$]+:|[^;]+;)")
_INSTRUCTION = re.compile(r"^(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.S)
_REGISTERS = re.compile(r"\.reg\s*\.\w+\s*(.*)", re.S)
_SHARED_STATIC = 49152  # dynamic shared memory follows


def _c(name: str) -> str:
    return "v_" + re.sub(r"\W", "_", name)


def _parts(pattern: re.Pattern[str], text: str) -> tuple[str, ...]:
    found = pattern.search(text)
    if found is None:
        raise NotImplementedError(f"the PTX statement {text!r}")
    return found.groups()


def _split(text: str) -> list[str]:
    return [part.strip() for part in re.findall(r"(?:[{(\[][^})\]]*[})\]]|[^,])+", text) if part.strip()]


def translate(ptx: str) -> str:
    ptx = re.sub(r"//.*|^\s*\.(version|target|address_size|file|loc|pragma)\b.*", "", ptx, flags=re.M)
    module, parts, position = _Module(), [_PRELUDE], 0
    while True:
        found = _FUNCTION.search(ptx, position)
        between = ptx[position : found.start() if found else None]
        parts += [module.declare(text.strip(), module.names) for text in between.split(";")[:-1]]
        if not found:
            return "\n".join(parts)
        position, depth = found.end(), int(found[6] == "{")
        braces = re.compile("[{}]").finditer(ptx, position)
        while depth:
            brace = next(braces)
            depth, position = depth + (1 if brace[0] == "{" else -1), brace.end()
        body = ptx[found.end() : position - 1] if found[6] == "{" else None
        parts.append(_Function(module, found[1] == "entry").build(found[3], f"{found[2] or ''},{found[4] or ''}", body))


class _Module:
    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self._shared = 0

    def declare(self, text: str, names: dict[str, str]) -> str:
        space, kind, name, length, values = _parts(_VARIABLE, text)
        size = bits(kind) // 8 * int(length or 1)
        if space == "shared":
            names[name] = str(_SHARED_STATIC if length == "" else self._shared)
            self._shared += -(-size // 16) * 16
            return ""
        names[name] = f"(u64){_c(name)}"
        filled = ", ".join(_literal(value.strip(), kind) for value in (values or "0").strip(" {}\n").split(","))
        storage = "static " if space in ("global", "const") else ""
        return (
            f"{storage}_Alignas(16) u{bits(kind)} {_c(name)}[{length or 1}]" + f" = {{{filled}}}" * bool(values) + ";"
        )


def _literal(text: str, kind: str) -> str:
    if text[:2] in ("0f", "0F", "0d", "0D"):
        return f"0x{text[2:]}ULL"
    if kind in ("f32", "f64"):
        return f"0x{struct.pack('>f' if kind == 'f32' else '>d', float(text)).hex()}ULL"
    return f"{int(text.rstrip('U'), 0) % 2**64}ULL"


class _Function:
    def __init__(self, module: _Module, is_entry: bool) -> None:
        self._module, self._is_entry = module, is_entry
        self._scopes = [dict(module.names)]
        self._words = self._stops = 0

    def build(self, name: str, parameters: str, body: str | None) -> str:
        given = [text.split()[-1].partition("[")[0] for text in _split(parameters)]
        for i, parameter in enumerate(given):
            self._scopes[0][parameter] = f"(u64)B->arguments[{i}]" if self._is_entry else _c(parameter)
        extra = "" if self._is_entry else "".join(f", u64 {_c(parameter)}" for parameter in given)
        head = f"static int {_c(name)}(Block *B, Thread *T{extra})"
        if body is None:
            return f"{head} {{ B->failed = 1; }}" if name in ("__assertfail", "vprintf") else f"{head};"
        code = "\n".join(self._statement(text.strip().rstrip(";")) for text in _STATEMENT.findall(body))
        if self._stops and not self._is_entry:
            raise NotImplementedError("a barrier inside a called function")
        registers = "u64 *R = T->saved;" if self._stops else f"_Alignas(16) u64 R[{self._words + 1}];"
        resume = "".join(f"case {i}: goto stop{i}; " for i in range(1, self._stops + 1))
        start = f"{registers} u64 carry = 0;\nswitch (T->resume * {int(self._is_entry)}) {{ {resume}}}"
        text = f"{head} {{\n{start}\n{code}\nreturn DONE;\n}}"
        if self._is_entry:
            words = (self._words + 1) // 2 * 2 if self._stops else 0
            text += (
                f"\nint launch_{name}(u32 *shape, void **given) {{ return launch({_c(name)}, shape, given, {words}); }}"
            )
        return text

    def _statement(self, text: str) -> str:
        if text == "{":
            self._scopes.append(dict(self._scopes[-1]))
        elif text == "}":
            self._scopes.pop()
        elif text.endswith(":"):
            return f"{_c(text[:-1])}:;"
        elif text.startswith("."):
            return self._declare(text)
        else:
            guard, opcode, rest = _parts(_INSTRUCTION, text)
            code = self._instruction(*_name_and_options(opcode), _split(rest))
            return f"if ({self._raw(guard, 'pred')}) {{ {code} }}" if guard else code
        return text

    def _declare(self, text: str) -> str:
        names = self._scopes[-1]
        if text.startswith(".reg"):
            for item in _split(_parts(_REGISTERS, text)[0]):
                stem, _, count = item.rstrip(">").partition("<")
                for name in [f"{stem}{i}" for i in range(int(count))] if count else [stem]:
                    names[name], self._words = f"R[{self._words}]", self._words + 1
            return ""
        if text.startswith(".local"):
            _, kind, name, length, _ = _parts(_VARIABLE, text)
            start = self._words + self._words % 2
            names[name], self._words = f"(u64)(R + {start})", start + -(-bits(kind) * int(length or 1) // 64)
            return ""
        return self._module.declare(text, names)

    def _raw(self, text: str, kind: str) -> str:
        if text.startswith("!"):
            return "!" + self._raw(text[1:], kind)
        if text in self._scopes[-1]:
            return self._scopes[-1][text]
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", text):
            return f"{'T' if special[1] == 'tid' else 'B'}->{special[1]}[{'xyz'.index(special[2])}]"
        return {"%laneid": "T->lane", "WARP_SZ": "32"}.get(text) or _literal(text, kind)

    def _set(self, target: str, value: str) -> str:
        return "" if target == "_" else f"{self._scopes[-1][target]} = {value};"

    def _address(self, text: str, options: list[str], size: int) -> str:
        base, _, offset = text.strip("[]").partition("+")
        start = self._raw(base.strip(), "u64") + f" + {offset or 0}"
        start = f"(u64)B->shared + (u32)({start})" if "shared" in options else start
        return f"({start})" if "param" in options else f"at(B, {start}, {size})"

    def _stop(self, state: str) -> str:
        self._stops += 1
        return f"T->resume = {self._stops}; return {state}; stop{self._stops}:;"

    def _instruction(self, name: str, options: list[str], operands: list[str]) -> str:
        kind = next((option for option in reversed(options) if option in TYPES), "b32")
        if name in ("ld", "ldu", "st"):
            return self._transfer(name == "st", options, operands, kind)
        if name in ("atom", "red"):
            return self._atomic(options, operands if name == "atom" else ["_", *operands], kind)
        if name == "mov" and "{" in "".join(operands):
            return self._repacked(operands[0], operands[1], kind)
        if name == "cvta":
            shift = f"{'-' if 'to' in options else '+'} (u64)B->shared" if "shared" in options else ""
            return self._set(operands[0], f"{self._raw(operands[1], kind)} {shift}")
        return self._control(name, options, operands) or self._arithmetic(name, options, operands, kind)

    def _transfer(self, is_store: bool, options: list[str], operands: list[str], kind: str) -> str:
        place, listed = operands if is_store else operands[::-1]
        values, unit = _split(listed.strip("{}")), f"{'s' if kind[0] == 's' else 'u'}{bits(kind)}"
        code = f"{unit} *p = ({unit} *){self._address(place, options, bits(kind) // 8 * len(values))};"
        for i, value in enumerate(values):
            code += f"p[{i}] = {self._raw(value, kind)};" if is_store else self._set(value, f"p[{i}]")
        return f"{{ {code} }}"

    def _atomic(self, options: list[str], operands: list[str], kind: str) -> str:
        target, place, *values = operands
        action = next(o for o in options if o in ("add", "min", "max", "and", "or", "xor", "exch", "cas"))
        given = [Operand("old"), *(Operand(self._raw(value, kind)) for value in values)]
        swaps = {"exch": given[1].raw, "cas": f"old == (u{bits(kind)}){given[1].raw} ? {given[-1].raw} : old"}
        new = swaps.get(action) or result_of(action, [kind], given)
        code = f"u{bits(kind)} *p = {self._address(place, options, bits(kind) // 8)}; u64 old = *p; *p = {new};"
        return f"{{ {code} {self._set(target, 'old')} }}"

    def _repacked(self, target: str, source: str, kind: str) -> str:
        """A move between one register and a list of narrower ones."""
        parts = _split((source if "{" in source else target).strip("{}"))
        width = bits(kind) // len(parts)
        if "{" in source:
            shifted = (f"(u64)(u{width}){self._raw(p, 'b32')} << {i * width}" for i, p in enumerate(parts))
            return self._set(target, " | ".join(shifted))
        whole = self._raw(source, kind)
        return "".join(self._set(p, f"(u{width})({whole} >> {i * width})") for i, p in enumerate(parts))

    def _control(self, name: str, options: list[str], operands: list[str]) -> str | None:
        if name == "call":
            given = [self._raw(p, "u64") for group in operands if group[0] == "(" for p in _split(group[1:-1])]
            return f"{_c(next(o for o in operands if o[0] != '('))}({', '.join(['B', 'T', *given])});"
        if name in ("bar", "barrier") and "red" not in options:
            return self._stop("AT_WARP" if "warp" in options else "AT_BLOCK")
        if name in ("shfl", "vote"):
            (target, _, valid), given = operands[0].partition("|"), [self._raw(o, "b32") for o in operands[1:]]
            if name == "vote":
                votes = {"ballot": "{0}", "any": "{0} != 0", "all": "{0} == (u32){1}"}[options[1]]
                use = self._set(target, votes.format(f"ballot(B, {given[1]})", given[1]))
            else:
                use = f"int j = source_lane('{options[1][0]}', T->lane, {given[1]}, {given[2]});"
                use += self._set(target, "B->warp[j < 0 ? T->lane : j].offered") + self._set(valid or "_", "j >= 0")
            return f"T->offered = {given[0]}; {self._stop('AT_WARP')} {{ {use} }} {self._stop('AT_WARP')}"
        simple = {
            "ret": "return DONE;",
            "exit": "return DONE;",
            "trap": "B->failed = 1; return DONE;",
            "membar": ";",
            "fence": ";",
        }
        return f"goto {_c(operands[0])};" if name == "bra" else simple.get(name)

    def _arithmetic(self, name: str, options: list[str], operands: list[str], kind: str) -> str:
        target, _, opposite = operands[0].partition("|")
        value = result_of(name, options, [Operand(self._raw(operand, kind)) for operand in operands[1:]])
        return self._set(target, value) + (self._set(opposite, "!" + self._raw(target, "pred")) if opposite else "")


def _name_and_options(opcode: str) -> tuple[str, list[str]]:
    name, *options = (part.partition("::")[0] for part in opcode.split("."))
    return name, options
