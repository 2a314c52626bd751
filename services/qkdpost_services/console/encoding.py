"""Output in a narrow encoding, such as the cp1252 of a redirected command on Windows."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "qkdpost-spell"
_SIGNS = {"→": "->", "−": "-", "⁻": "-", "≈": "~", "≤": "<=", "≥": ">=", "∞": "inf", "√": "sqrt"}
_SIGNS |= {"◂": "<", "⚠": "!", "✓": "ok", "✕": "x", "⟨": "<", "⟩": ">", "…": "...", "×": "x"}


def spell_what_cannot_be_encoded() -> None:
    """From now on, standard output and error write `ε` as `epsilon` where they have no `ε`."""
    codecs.register_error(_HANDLER, _spell)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def write_data_as_utf8() -> None:
    """For standard output that holds users' text, which must not be respelt."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(sign: str) -> str:
    plain = unicodedata.normalize("NFKC", sign)
    if sign in _SIGNS or plain.isascii():
        return _SIGNS.get(sign, plain)
    if (name := unicodedata.name(plain[0], "")).startswith("GREEK") and name.count(" ") == 3:
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.title() if "CAPITAL" in name else letter.lower()
    return sign.encode("ascii", "backslashreplace").decode()
