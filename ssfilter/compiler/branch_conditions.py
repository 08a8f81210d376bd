"""Under which conditions each instruction's value matters, given the `where`s above it.

This answers two questions: whether a missing covariate is really read, and where a derivative must be
cut off so that a NaN in a branch not taken cannot leak into it.
"""

from collections.abc import Callable, Iterable, Iterator

from ssfilter.compiler.tape import Instruction, Tape, operands
from ssfilter.model.traced import STEPPED

#: A condition's position on the tape, and the truth value required of it.
Literal = tuple[int, bool]
#: Alternatives, each of which is a set of literals that hold together.
Need = frozenset[frozenset[Literal]]

ALWAYS: Need = frozenset([frozenset()])
_MOST_ALTERNATIVES = 256


def carries_derivative(instruction: Instruction, operand_number: int) -> bool:
    return instruction[0] not in STEPPED and (instruction[0], operand_number) != ("where", 0)


def either(first: Need, second: Need) -> Need:
    if first == second or not second:
        return first
    terms = first | second
    if len(terms) > _MOST_ALTERNATIVES:
        return frozenset([frozenset.intersection(*terms)])
    return frozenset(term for term in terms if not any(other < term for other in terms))


def operand_needs(instruction: Instruction, need: Need) -> Iterator[tuple[int, Need]]:
    """Each operand, and when this instruction uses it."""
    if instruction[0] != "where":
        yield from ((operand, need) for operand in operands(instruction))
        return
    _, condition, if_true, if_false = instruction
    yield condition, need
    for branch, truth in ((if_true, True), (if_false, False)):
        yield branch, frozenset(term | {(condition, truth)} for term in need)


def find_needs(
    tape: Tape,
    roots: Iterable[int],
    follows: Callable[[Instruction, int], bool],
    relax: Callable[[int, Need], Need] = lambda position, need: need,
) -> dict[int, Need]:
    """Push needs from the roots to the inputs, along the (instruction, operand number) edges followed."""
    needs = {int(root): ALWAYS for root in roots}
    for position in reversed(tape.reachable(needs)):
        if position not in needs:
            continue
        needs[position] = relax(position, needs[position])
        instruction = tape.instructions[position]
        for number, (operand, need) in enumerate(operand_needs(instruction, needs[position])):
            if follows(instruction, number):
                needs[operand] = either(need, needs.get(operand, frozenset()))
    return needs
