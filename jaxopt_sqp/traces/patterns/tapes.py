"""Follow what each entry depends on through a tape."""

import numpy as np

from jaxopt_sqp.backend.unstable import JaxprEqn
from jaxopt_sqp.traces.patterns.rules import Operand
from jaxopt_sqp.traces.patterns.sets import CONSTANT, ZERO, Sets, TooDense
from jaxopt_sqp.traces.tape.graph import CONSTANT as NUMBER
from jaxopt_sqp.traces.tape.graph import PRODUCT


def follow_tape(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """A tape with a batch is followed once, for the union of what its members depend on."""
    tape, batch = equation.params["tape"], equation.params["batch"]
    if not any(operand.varies for operand in operands):
        raise TooDense  # the caller catches this, and takes the results for constants
    given = [sets.mix(a.sets, range(len(batch))) if batch else a.sets for a in operands]
    # Each node gets an integer with a bit for each set that it depends on, or zero if it is zero.
    members = np.union1d(np.concatenate(given, axis=None), [ZERO, CONSTANT])
    places = np.searchsorted(members, np.concatenate(given, axis=None)).tolist()
    inputs = np.concatenate(tape.inputs).tolist()
    bits = {number: place and 1 << place for number, place in zip(inputs, places, strict=True)}
    for number in tape.order:
        kind, sources, label = tape.graph.nodes[number]
        if kind is PRODUCT:
            left, right, term = (bits[source] for source in sources)
            bits[number] = (left and right and left | right) | term
        elif number not in bits:
            bits[number] = 0 if kind is NUMBER and label == 0 else 1 << CONSTANT
            for source in sources:
                bits[number] |= bits[source]

    def united(numbers: np.ndarray) -> Operand:
        rows = [members[_places(bits[number])] for number in numbers.tolist()]
        sets.allow(sum(map(len, rows)))
        owners = np.repeat(np.arange(len(rows), dtype=np.int32), list(map(len, rows)))
        found = sets.unite(owners, np.concatenate(rows).astype(np.int32), len(rows))
        return Operand(np.broadcast_to(found, (*batch, len(rows))))

    return list(map(united, tape.outputs))


def _places(bits: int) -> np.ndarray:
    octets = np.frombuffer(bits.to_bytes(-(-bits.bit_length() // 8), "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))
