"""What each file of an index holds, by the type that it declares and by its name, beside its place there.

FLR goes by the types alone, and lists the landings where other programs list the catch. Those go by the
order, and may give every file the type 2.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from ssfilter.fisheries.data import lowestoft
from ssfilter.fisheries.data.stock import TABLES
from ssfilter.results.coded_warnings import Code, CodedWarning

#: The roles that are numbers at age, beside the catch. The others are attributes of `Stock`.
LANDINGS, DISCARDS = "landings", "discards"
#: The type of a file of the whole catch, in numbers.
WHOLE_CATCH_TYPE = 25

# Each role, with its type and the end of the name that FLR gives its file.
_ROLES = {
    LANDINGS: (2, "lanum"),
    "landed_weight": (3, "weland"),
    "stock_weight": (4, "west"),
    "natural_mortality": (5, "natmor"),
    "maturity": (6, "matprop"),
    "f_before_spawning": (7, "fprop"),
    "m_before_spawning": (8, "mprop"),
    DISCARDS: (22, "disnum"),
    "discard_weight": (23, "wedis"),
    "catch": (WHOLE_CATCH_TYPE, "canum"),
    "catch_weight": (26, "weca"),
}
_ROLE_OF_TYPE = {file_type: role for role, (file_type, _) in _ROLES.items()}
# In a stock without discards, the landings are the catch.
_AS_CATCH = {LANDINGS: "catch", "landed_weight": "catch_weight"}


def in_words(role: str) -> str:
    return role.replace("_", " ")


def role_by_name(name: str) -> str | None:
    """The role that the end of a file's name gives it, as FLR or SAM would name it."""
    word = re.split("[-_. ]", Path(name).stem.lower())[-1]
    for role, (_, ending) in _ROLES.items():
        if word == ending or (word.endswith(ending) and ending != "west"):
            return role
    return next((kind for kind, table in TABLES.items() if word == table.code), None)


def by_evidence(files: list[Path]) -> dict[str, Path]:
    """The file of each role that a name gives; or a type, if the types tell the catch from its parts."""
    by_name = {file: role_by_name(file.name) for file in files}
    by_type = {file: _ROLE_OF_TYPE.get(lowestoft.file_type(file)) for file in files}
    found = {role: file for file, role in reversed(by_name.items()) if role}
    if {*by_type.values()} & {"catch", DISCARDS}:
        claimed = [role for file, role in by_type.items() if by_name[file] is None]
        for file, role in by_type.items():
            if role and by_name[file] is None and claimed.count(role) == 1:
                found.setdefault(role, file)
    if found.keys().isdisjoint(("catch", DISCARDS)):
        for landed, caught in _AS_CATCH.items():
            if landed in found and caught not in found:
                found[caught] = found.pop(landed)
    return found


def separates_landings(files: Mapping[str, Path]) -> bool:
    """Whether these files give the landings apart from the catch."""
    return LANDINGS in files


def reconcile(
    index: Path, by_order: dict[str, Path], evident: dict[str, Path], warnings: list[CodedWarning]
) -> dict[str, Path]:
    """The file of each role. The order gives those that nothing else does."""
    # One file may serve for two roles, but the landings' files do not serve for the catch.
    landed = [evident.get(role) for role in _AS_CATCH if separates_landings(evident)]
    files = {
        kind: file for kind, file in by_order.items() if not (kind in _AS_CATCH.values() and file in landed)
    }
    files |= evident
    if moved := [kind for kind, file in by_order.items() if kind in files and files[kind] != file]:
        choices = "; ".join(f"{files[x].name} for the {in_words(x)}, not {by_order[x].name}" for x in moved)
        text = f"{index} was read by its files' names and types, and not by their order: {choices}."
        warnings.append(CodedWarning(Code.READING_ASSUMED, text))
    return files


def is_whole_catch(file: Path | None) -> bool:
    """Whether a file's name or type says that it holds the whole catch, and not the landings."""
    return file is not None and (
        role_by_name(file.name) == "catch" or lowestoft.file_type(file) == WHOLE_CATCH_TYPE
    )


def holds_more_catch(file: Path) -> bool:
    """Whether a file's name or type says that it holds the whole catch, or the discards."""
    roles = role_by_name(file.name), _ROLE_OF_TYPE.get(lowestoft.file_type(file))
    return lowestoft.file_type(file) > 0 and ("catch" in roles or DISCARDS in roles)


def conflict_warnings(files: Mapping[str, Path]) -> list[CodedWarning]:
    """A warning for each file whose type or name says that it holds something else than it is used for."""
    types = {file: lowestoft.file_type(file) for file in files.values()}
    warnings = []
    for kind, file in files.items():
        if kind in ("landed_share", "landed_weight", "discard_weight"):
            continue  # no fit needs them, and their types are seldom kept right
        uses = {role for role, other in files.items() if other == file}
        # The types 2 and 3 are also what programs give any file of numbers or of weights.
        by_type = _ROLE_OF_TYPE.get(types[file]) if len(set(types.values())) > 1 else None
        claims = {f"type, {types[file]},": None if by_type in _AS_CATCH else by_type}
        claims["name"] = role_by_name(file.name)
        if kind == "catch" and DISCARDS in files and LANDINGS not in files and by_type == LANDINGS:
            text = (
                f"{file} is used as the whole catch, by its name. Its type, 2, may mean the landings: if so, "
                f"add the discards in {files[DISCARDS].name} to it."
            )
            warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
        for evidence, role in claims.items():
            if role is not None and uses.isdisjoint((role, _AS_CATCH.get(role))):
                claim = f"its {evidence} is that of the {in_words(role)}"
                text = f"{file} is used for the {in_words(kind)}, but {claim}."
                warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    return warnings
