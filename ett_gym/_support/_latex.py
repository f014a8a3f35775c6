"""Any text as LaTeX that needs no package."""

import re
import unicodedata

_SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}
_SIGNS |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SIGNS |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\`{}"}
_SIGNS |= {"†": r"\dag{}", "‡": r"\ddag{}"}
_MATHS = {"±": r"\pm", "×": r"\times", "·": r"\cdot", "−": "-", "√": r"\surd", "‖": r"\|"}
_MATHS |= {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "→": r"\to", "←": r"\gets"}
_MATHS |= {"∞": r"\infty", "∇": r"\nabla", "∂": r"\partial", "ℓ": r"\ell", "µ": r"\mu"}
# A Greek letter's command is the last word of its name in Unicode, but for those that follow.
for _letter in "αβγδζηθικμνξπρστυχψω":
    _name = unicodedata.name(_letter).split()[-1]
    _MATHS[_letter] = f"\\{_name.lower()}"
    if _letter.upper() in "ΓΔΘΞΠΣΥΨΩ":
        _MATHS[_letter.upper()] = f"\\{_name.title()}"
_MATHS |= {"λ": r"\lambda", "Λ": r"\Lambda", "φ": r"\varphi", "ϕ": r"\phi", "Φ": r"\Phi"}
_MATHS |= {"ε": r"\varepsilon", "ϵ": r"\epsilon", "ς": r"\varsigma"}
_SIGNS |= {sign: f"${name}$" for sign, name in _MATHS.items()}
_SIGNS |= dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))  # These have no command.
_SIGNS |= {sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_SIGNS |= {sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_AS_THEY_ARE = "ßæÆøØœŒłŁ–—‘’“”…§°¡¿£€"
_ACCENTED = re.compile("[a-zA-Z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")


def _character(sign: str) -> str:
    is_accented = sign < "\u0180" and _ACCENTED.fullmatch(unicodedata.normalize("NFD", sign))
    if sign in _SIGNS or sign.isascii() or sign in _AS_THEY_ARE or is_accented:
        return _SIGNS.get(sign, sign)
    return f"(U+{ord(sign):04X})"  # LaTeX's own fonts lack it, and would stop at it.


def as_latex(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text.strip())))
    return re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would join into a dash.
