"""Turn part of a graph of scalar operations into a list of instructions, and run that list.

XLA compiles only the loop that walks down the list, whose length does not grow with the function.
The instructions read and write *registers*, which are the rows of one matrix. That matrix has a
column, or *lane*, for each point at which the function is evaluated, so every instruction works on
many points at once.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import entry
from jaxopt_sqp.traces.tape.graph import CONSTANT, Graph, Operation

# An instruction works on at most this many points, so that the registers stay in the cache.
MAX_LANES = 64
# The number of lanes is rounded up to a multiple of this, to fill the CPU's vector registers.
VECTOR = 4


# The state of a run: the registers, and the last result, which has yet to be stored.
_Machine = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Instructions:
    """A program for a register machine, which is called on a matrix with one point in each row.

    The registers hold the inputs, then the constants, and then the computed values. An instruction
    is four register numbers: the place for the previous instruction's result, and its own three
    operands. If an instruction stored its own result, XLA would copy its operands, which takes
    twice as long.
    """

    constants: np.ndarray  # the values of the registers that follow the inputs
    spare: int  # how many registers follow the constants
    products: np.ndarray  # a row with the instruction for each a·b + c
    # A row for each run of consecutive products and the one operation that follows it. The row has
    # the run's start and end in `products`, an index into `operations`, and that operation's
    # instruction.
    runs: np.ndarray
    operations: tuple[Operation, ...]  # the distinct operations other than products
    outputs: np.ndarray  # the register of each result, in the shape of the results

    @staticmethod
    def of(graph: Graph, roots: np.ndarray, inputs: list[int]) -> "Instructions":
        """Return the program that takes these input nodes, and computes the `roots`."""
        nodes, order = graph.nodes, graph.ancestors(roots.ravel().tolist())
        constants = [number for number in order if nodes[number].kind is CONSTANT]
        computed = [number for number in order if nodes[number].inputs]
        registers = _allocate(graph, inputs + constants, computed, roots)
        before = unused = max(registers.values(), default=0) + 1
        products: list[list[int]] = []
        runs: list[list[int]] = []
        operations: dict[Operation, int] = {}
        for number in computed:
            kind, sources, _ = nodes[number]
            instruction = [before, *(registers[a] for a in (sources * 3)[:3])]
            before = registers[number]
            if isinstance(kind, Operation):
                runs.append(
                    [len(products), operations.setdefault(kind, len(operations)), *instruction]
                )
            else:
                products.append(instruction)
        products.append([before, 0, 0, 0])
        runs.append([len(products), 0, unused, 0, 0, 0])
        return Instructions(
            np.array([nodes[number].label for number in constants], graph.dtype),
            unused + 1 - len(inputs) - len(constants),
            np.array(products, np.int32),
            np.column_stack([[0, *(run[0] for run in runs[:-1])], runs]).astype(np.int32),
            tuple(operations),
            np.vectorize(registers.get, [np.int32])(roots),
        )

    @property
    def length(self) -> int:
        return len(self.products) + len(self.runs)

    def __call__(self, inputs: Array, most_lanes: float = MAX_LANES) -> Array:
        """Return the outputs for each row of inputs.

        The rows are run in equal groups of at most `most_lanes`. Copies of the last row pad the
        last group.
        """
        count = inputs.shape[0]
        if not isinstance(count, int) or count <= 1:  # the count may be symbolic in an export
            return self._run(inputs).reshape(count, *self.outputs.shape)
        groups = max(math.ceil(count / most_lanes), 1)
        lanes = -(-count // (groups * VECTOR)) * VECTOR
        filling = jnp.broadcast_to(inputs[-1:], (groups * lanes - count, inputs.shape[1]))
        grouped = jnp.concatenate([inputs, filling]).reshape(groups, lanes, inputs.shape[1])
        outputs = self._run(grouped[0]) if groups == 1 else lax.map(self._run, grouped)
        return outputs.reshape(groups * lanes, *self.outputs.shape)[:count]

    def _run(self, inputs: Array) -> Array:
        """Run the program on one group of points, and return a row of outputs for each."""

        def multiply(index: Array, machine: _Machine) -> _Machine:
            registers, (a, b, c) = _fetch(machine, entry(jnp.asarray(self.products), index))
            return registers, a * b + c

        def run(machine: _Machine, row: Array) -> tuple[_Machine, None]:
            registers, operands = _fetch(lax.fori_loop(row[0], row[1], multiply, machine), row[3:])
            return (registers, lax.switch(row[2], self.operations, *operands)), None

        rest, lanes = np.pad(self.constants, (0, self.spare)), inputs.shape[0]
        registers = jnp.concatenate([inputs.T, jnp.broadcast_to(rest[:, None], (len(rest), lanes))])
        machine = registers, jnp.zeros(lanes, inputs.dtype)
        if self.operations:
            machine = lax.scan(run, machine, jnp.asarray(self.runs))[0]
        elif len(self.products) > 1:
            machine = lax.fori_loop(0, len(self.products), multiply, machine)
        layout = lax.GatherDimensionNumbers((0,), (0,), (0,))
        return lax.gather(machine[0], self.outputs.reshape(-1, 1), layout, (1, lanes), mode="clip")


def _allocate(
    graph: Graph, given: list[int], computed: list[int], kept: np.ndarray
) -> dict[int, int]:
    """Assign a register to each node, and return the mapping from nodes to registers.

    The `given` nodes take the first registers. A register is reused after the last instruction that
    reads it, unless its node is among those that are `kept` as results.
    """
    registers, size = {number: place for place, number in enumerate(given)}, len(given)
    last = {source: number for number in computed for source in graph.nodes[number].inputs}
    last.update(dict.fromkeys(kept.ravel().tolist(), -1))
    free: list[int] = []
    for number in computed:
        free.extend(registers[a] for a in set(graph.nodes[number].inputs) if last[a] == number)
        registers[number], size = (free.pop(), size) if free else (size, size + 1)
    return registers


def _fetch(machine: _Machine, instruction: Array) -> tuple[Array, list[Array]]:
    """Store the previous result, and return the registers and the instruction's three operands."""
    place, *sources = instruction
    registers = lax.dynamic_update_index_in_dim(*machine, place, 0, allow_negative_indices=False)
    return registers, [entry(registers, source) for source in sources]
