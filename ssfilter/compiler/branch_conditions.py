"""The conditions under which each instruction's value is used, given the `where`s that it feeds.

In `where(c, a, b)`, a is needed only if c is true, and b only if it is false. Following that down the tape
answers two questions: whether a missing covariate is really read, and where a derivative must be cut off so
that a NaN in a branch that is not taken cannot leak into it.
"""

from collections.abc import Callable, Iterable, Iterator

from ssfilter.compiler.tape import Instruction, Tape, operands
from ssfilter.model.traced import STEPPED

#: A condition's position on the tape, and the truth value required of it.
Literal = tuple[int, bool]
#: When a value is needed, in disjunctive normal form: if all the literals in any one of these sets hold.
Need = frozenset[frozenset[Literal]]

ALWAYS: Need = frozenset([frozenset()])
_MOST_ALTERNATIVES = 256


def carries_derivative(instruction: Instruction, operand_number: int) -> bool:
    """Whether a derivative passes to this operand. None does through a step function or a condition."""
    return instruction[0] not in STEPPED and (instruction[0], operand_number) != ("where", 0)


def either(first: Need, second: Need) -> Need:
    """The need that holds when either of these does, without redundant alternatives.

    If there are too many, the result is only what they all have in common, which holds at least as often.
    """
    if second <= first:
        return first
    if first <= second:
        return second
    terms = first | second
    if len(terms) > _MOST_ALTERNATIVES:
        return frozenset([frozenset.intersection(*terms)])
    # Neither has a redundant alternative of its own, and `first` usually has only one.
    added = first - second
    return terms - {max(new, old) for new in added for old in second if new < old or old < new}


def operand_needs(instruction: Instruction, need: Need) -> Iterator[tuple[int, Need]]:
    """Each operand's position, and when the instruction uses it, given when the instruction is needed."""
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
    """When each instruction is needed, by its position, if the roots always are.

    Needs pass from an instruction to those of its operands for which `follows(instruction, operand number)`
    is true. `relax(position, need)` may replace an instruction's need by a weaker one before it is passed on.
    """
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
