"""FFCx's cell kernels, rewritten to work on several cells at once, one in each vector lane.

A kernel's own loops are too short for vector code (Sun et al., 2020). Each of its statements is
one operation, so it is enough to change the type of the variables.
"""

import re

LANES = 4
RUNS = 8  # the lanes of an ensemble, whose values need no gathering

_HEADER = """
typedef double lanes __attribute__((vector_size(8 * {0}), aligned(8)));
#define EACH(x, value) for (int l = 0; l < {0}; l++) x[l] = value
"""
_KERNEL = re.compile(
    r"(void tabulate_tensor_\w+\(.*?\))(\s*\{.*?\n\}\s*\n)(?=bool|ufcx_integral)", re.S
)
_DECLARATION = re.compile(r"\s*(?:double|bool|int) (\w+)(\[.*?\])?(?: = (.*))?;")
_ASSIGNMENT = re.compile(r"\s*(\w+(?:\[.*?\])?) = (.*);")
_JACOBIAN = re.compile(r"(\bJ\d*_c\d+ \+= coordinate_dofs.*)\[iq\]")
_NO_ARITHMETIC = re.compile(r"[<>=!&|?]|\w\(")  # which C has no vector form of


def in_lanes(code: str, lanes: int, affine: bool) -> str:
    """The source of a form with cell integrals alone. Its arrays get a last index, the cell's.

    FFCx finds the Jacobian of a quadrilateral anew at each point, even if it is `affine`.
    """
    if affine:
        code = _JACOBIAN.sub(r"\1[0]", code)
    code, count = _KERNEL.subn(lambda match: _signature(match[1]) + _body(match[2]), code)
    assert count == code.count("void tabulate_tensor_")
    return _HEADER.format(lanes) + code.replace(
        ".tabulate_tensor_float64 = ", ".tabulate_tensor_float64 = (void *)"
    )


def _signature(text: str) -> str:
    return re.sub(r"double(?=\* restrict (A|w|coordinate_dofs)\b)", "lanes", text)


def _body(text: str) -> str:
    variables, lines = set(), []

    def in_one_lane(match: re.Match[str]) -> str:
        varies = match[1] in variables or match[1] in ("w", "coordinate_dofs")
        return f"{match[0]}[l]" if varies else match[0]

    def assigned(target: str, value: str) -> str:
        if not _NO_ARITHMETIC.search(value):
            return f"{target} = (lanes){{0}} + ({value});"
        return f"EACH({target}, ({re.sub(r'\b(\w+)(\[[^]]*\])*', in_one_lane, value)}));"

    for line in text.splitlines():
        if declared := _DECLARATION.fullmatch(line):
            name, shape, value = declared.groups()
            variables.add(name)
            if shape:  # FFCx's work arrays start at zero
                line = f"lanes {name}{shape} = {{0}};"
            else:
                line = f"lanes {name}; {assigned(name, value)}"
        elif assignment := _ASSIGNMENT.fullmatch(line):
            line = assigned(*assignment.groups())
        lines.append(line)
    return "\n".join(lines) + "\n"
