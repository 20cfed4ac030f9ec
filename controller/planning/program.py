"""A Pyomo model, compiled once to matrices and then solved again and again on HiGHS.

Some variables are declared as given. Costs and bounds are linear in those, so a new solve needs three sparse
products instead of a walk through Pyomo's expressions, and HiGHS restarts from its last basis.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike, NDArray
from pyomo.repn import generate_standard_repn

from controller.arrays import Floats, Mask
from controller.planning.basis import Basis

Status = highspy.HighsModelStatus
CONCLUSIVE = (Status.kOptimal, Status.kObjectiveBound, Status.kInfeasible, Status.kTimeLimit)
DEVEX = 1  # Numerical: the number by which HiGHS knows this pricing rule.
Term = tuple[int, int, float]


class _Sparse:
    """A matrix given as (row, column, value) terms."""

    def __init__(self, terms: list[Term], height: int, width: int) -> None:
        table = np.array(terms, float).reshape(-1, 3)
        self.rows, self.columns = table[:, 0].astype(np.intp), table[:, 1].astype(np.intp)
        self.values = table[:, 2].copy()
        self.height, self.width = height, width

    def times(self, vector: Floats) -> Floats:
        return np.bincount(self.rows, self.values * vector[self.columns], self.height).astype(float)

    def transposed_times(self, vector: Floats) -> Floats:
        return np.bincount(self.columns, self.values * vector[self.rows], self.width).astype(float)


class _Layout:
    """Where each of some Pyomo variables lies in a vector."""

    def __init__(self, components: Iterable[Any]) -> None:
        self.slices: dict[str, slice] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.variables: list[Any] = []
        for component in components:
            indexed = component.is_indexed()
            self.shapes[component.name] = tuple(map(len, component.index_set().subsets())) if indexed else ()
            self.slices[component.name] = slice(len(self.variables), len(self.variables) + len(component))
            self.variables.extend(component.values())
        self.index = {id(variable): index for index, variable in enumerate(self.variables)}

    def view(self, vector: Floats, name: str) -> Floats:
        """One variable's part of the vector, with an axis for each of its indices."""
        return vector[self.slices[name]].reshape(self.shapes[name])


class Program:
    """Maximises the model's objective, in which a variable may be multiplied by a given one and by no other."""

    def __init__(self, model: Any, given: Collection[str]) -> None:
        components = list(model.component_objects(pyo.Var))
        self._given = _Layout(var for var in components if var.name in given)
        self._columns = _Layout(var for var in components if var.name not in given)
        # The last entry stays 1 and carries the constants.
        self._inputs = np.append(np.zeros(len(self._given.variables)), 1.0)
        self._one = len(self._inputs) - 1
        self._width = len(self._columns.variables)
        bounds = np.array([variable.bounds for variable in self._columns.variables], float)
        self._lower = np.nan_to_num(bounds[:, 0], nan=-np.inf)
        self._upper = np.nan_to_num(bounds[:, 1], nan=np.inf)
        self._sent: dict[str, tuple[Floats, ...]] = {}

        self.highs = highspy.Highs()
        self._set(output_flag=False, threads=1)
        self.highs.addVars(self._width, self._lower, self._upper)
        self._integers = np.flatnonzero([variable.is_integer() for variable in self._columns.variables])
        self.highs.changeColsIntegrality(len(self._integers), self._integers, np.ones(len(self._integers)))
        self._compile_objective(next(model.component_data_objects(pyo.Objective)))
        self._compile_rows(model.component_data_objects(pyo.Constraint))
        if not len(self._integers):
            # Each of these saves set-up work that a re-solve of a few pivots would never earn back.
            self._set(presolve="off", simplex_dual_edge_weight_strategy=DEVEX)

    def _set(self, **options: Any) -> None:
        for option, value in options.items():
            self.highs.setOptionValue(option, value)

    def _compile_objective(self, objective: Any) -> None:
        repn = generate_standard_repn(objective.expr, quadratic=True)
        terms = [
            ((variable,), coef) for variable, coef in zip(repn.linear_vars, repn.linear_coefs, strict=True)
        ]
        costs: list[Term] = []
        offsets: list[Term] = [(self._one, self._one, repn.constant)]
        for factors, coef in [*terms, *zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True)]:
            solved_for = [
                self._columns.index[id(factor)] for factor in factors if id(factor) in self._columns.index
            ]
            given = [self._given.index[id(factor)] for factor in factors if id(factor) in self._given.index]
            first, second = [*solved_for, *given, self._one][:2]
            (costs if solved_for else offsets).append((first, second, coef))
        self._costs = _Sparse(costs, self._width, len(self._inputs))
        self._offsets = _Sparse(offsets, len(self._inputs), len(self._inputs))

    def _compile_rows(self, constraints: Iterable[Any]) -> None:
        """Each constraint becomes `row <= limit`, `row >= limit` or both, where the limit is linear in the inputs.

        Rows are scaled to start with 1, so that two limits on the same sum share a row. One variable alone needs
        no row at all: its limits are bounds. A slot is a column, or after all columns a row.
        """
        rows: dict[tuple[tuple[int, float], ...], int] = {}
        limits: list[Term] = []
        slots: list[tuple[int, bool, bool]] = []
        items = list(self._columns.variables)
        for constraint in constraints:
            left, right = constraint.expr.args
            repn = generate_standard_repn(left - right, quadratic=False)
            terms = [(id(var), coef) for var, coef in zip(repn.linear_vars, repn.linear_coefs, strict=True)]
            solved_for = sorted(
                (self._columns.index[var], coef) for var, coef in terms if var not in self._given.index
            )
            if not solved_for:
                continue
            scale = solved_for[0][1]
            given = [(self._given.index[var], coef) for var, coef in terms if var in self._given.index]
            limits += [
                (len(slots), index, -coef / scale) for index, coef in [*given, (self._one, repn.constant)]
            ]
            row = tuple((column, coef / scale) for column, coef in solved_for)
            slot = solved_for[0][0] if len(solved_for) == 1 else self._width + rows.setdefault(row, len(rows))
            if slot == len(items):
                items.append(constraint)
            slots.append((slot, constraint.equality or scale < 0, constraint.equality or scale > 0))

        self.basis = Basis(self.highs, items)
        self._limits = _Sparse(limits, len(slots), len(self._inputs))
        self._slots, self._is_lower, self._is_upper = (
            np.array(column) for column in zip(*slots, strict=True)
        )
        self._lower = np.append(self._lower, np.full(len(rows), -np.inf))
        self._upper = np.append(self._upper, np.full(len(rows), np.inf))
        starts = np.cumsum([0, *map(len, rows)])[:-1]
        columns, values = (
            np.array(part) for part in zip(*(term for row in rows for term in row), strict=True)
        )
        free_rows = self._lower[self._width :], self._upper[self._width :]
        self.highs.addRows(len(rows), *free_rows, len(values), starts, columns, values)

    def give(self, values: Mapping[str, ArrayLike]) -> None:
        for name in self._given.slices:
            self._given.view(self._inputs, name)[...] = values[name]

    def solve(self, seconds: float, to_beat: float = -np.inf, **zero: Mask) -> float | None:
        """The objective, or None if there is no solution above `to_beat` within the time. `zero` bars variables."""
        limits = self._limits.times(self._inputs)
        lower, upper = self._lower.copy(), self._upper.copy()
        np.maximum.at(lower, self._slots, np.where(self._is_lower, limits, -np.inf))
        np.minimum.at(upper, self._slots, np.where(self._is_upper, limits, np.inf))
        for name, where in zero.items():
            self._columns.view(upper, name)[where] = 0
        if seconds <= 0 or (lower > upper + 1e-9).any():
            return None
        upper = np.maximum(lower, upper)
        self._send("changeColsCost", -self._costs.times(self._inputs))
        self._send("changeColsBounds", lower[: self._width], upper[: self._width])
        self._send("changeRowsBounds", lower[self._width :], upper[self._width :])

        offset = float(self._inputs @ self._offsets.times(self._inputs))
        if len(self._integers):
            # The MILP's gap is relative, so it has to see the whole objective: the penalties cancel only in that.
            self.highs.changeObjectiveOffset(-offset)
            offset = 0.0
        # The dual simplex stops as soon as it has proved that it cannot beat this bound.
        self._set(objective_bound=offset - to_beat)
        if not self._run(seconds):
            return None
        objective = offset - float(self.highs.getObjectiveValue())
        return objective if objective > to_beat else None

    def _run(self, seconds: float) -> bool:
        if len(self._integers):
            self.highs.clearSolver()
            self._set(time_limit=seconds)
            self.highs.run()
            return bool(self.highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)
        # For an LP, HiGHS holds the limit against the time of all its runs so far.
        self._set(time_limit=self.highs.getRunTime() + seconds)
        # Costs that are not perturbed save a third of the pivots, but the simplex may stall on them.
        for perturbation, pivots in ((0.0, 2 * self._width), (1.0, highspy.kHighsIInf)):
            self._set(dual_simplex_cost_perturbation_multiplier=perturbation, simplex_iteration_limit=pivots)
            self.highs.run()
            if self.highs.getModelStatus() in CONCLUSIVE:
                break
        return self.optimal

    def _send(self, method: str, *arrays: Floats) -> None:
        """Tell HiGHS what has changed, and no more."""
        before = self._sent.get(method) or tuple(np.full_like(array, np.nan) for array in arrays)
        changed = np.flatnonzero(
            np.any([new != old for new, old in zip(arrays, before, strict=True)], axis=0)
        )
        if len(changed):
            getattr(self.highs, method)(
                len(changed), changed.astype(np.int32), *(new[changed] for new in arrays)
            )
        self._sent[method] = arrays

    @property
    def optimal(self) -> bool:
        return bool(self.highs.getModelStatus() == Status.kOptimal)

    def values(self) -> dict[str, Floats]:
        vector = np.array(self.highs.getSolution().col_value)
        return {name: self._columns.view(vector, name) for name in self._columns.slices}

    def prices(self, given: str, solved_for: str) -> tuple[Floats, Floats]:
        """What one more unit would add to the objective: of an input, through the rows, and of a variable."""
        solution = self.highs.getSolution()
        duals: NDArray[np.float64] = -np.append(np.zeros(self._width), solution.row_dual)[self._slots]
        binding = np.where(duals > 0, self._is_upper, self._is_lower)
        of_inputs = self._limits.transposed_times(duals * binding)
        return of_inputs[self._given.slices[given]], -np.array(
            solution.col_dual[self._columns.slices[solved_for]]
        )
