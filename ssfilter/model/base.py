"""The class that users' models extend."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from ssfilter.errors import InputError
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Parameter, Varying
from ssfilter.model.prior_terms import GivenPrior

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """The base class of every state-space model.

    A subclass declares its parameters as attributes, with `Real`, `Positive`, `Between` or `Varying`, either
    in the class body or in `__init__`. It defines three methods that return distributions:

        x[0] ~ initial(row[0])
        x[t] ~ transition(x[t - 1], row[t])
        y[t] ~ observation(x[t], row[t])

    Its other methods, such as `derived` and `starting_values`, are optional. One model serves every engine.

    Attributes
    ----------
    state_names : sequence of str, optional
        A label for each element of the state. By default they are x, or x[0], x[1] and so on.
    name : str, optional
        What results call the model. Set it in the class body. By default it is the class's name.
    first_phase : mapping, optional
        The default for the argument `first_phase` of `fit`: values at which some parameters are held while
        the others find their starting values.
    fallback_fix : mapping, optional
        Parameters to hold at given values if a fit finds no maximum otherwise, such as one that rounds a
        corner. The result then warns of it. A value in the caller's `fix` is never replaced.
    survey_columns : mapping, optional
        For each survey's name, its observed columns, which `influence` drops together. By default each
        observed column is a survey of its own.

    Notes
    -----
    The methods are not run for each row. They are traced: run on placeholders that record the arithmetic,
    which is then differentiated and compiled. In a method, `self.<parameter>`, the state `x` and the columns
    of `row` behave like NumPy's numbers and vectors, with these limits:

    - Python's `if`, `min` and `max` cannot test them. Use `where`, `np.minimum` and `np.maximum`.
    - Use NumPy's functions and not those of `math`, and join values with `np.hstack`. Slices, `reshape`,
      `@`, `sum` and `mean` work, as do `expm` and, of `np.linalg`, `solve`, `inv`, `det`, `cholesky` and
      `norm`. Of `scipy.special`, a model can use `erf`, `ndtr`, `expit`, `logit` and `gammaln`.
    - A method sees one row, so centre and scale covariates in the data. Test for a missing value with
      `np.isnan`.
    - Ordinary attributes become constants in the compiled code, so changing one compiles the model again.

    Examples
    --------
    A random walk that is observed with error, fitted to the flow of the Nile:

    >>> import ssfilter as sf
    >>> class Level(sf.Model):
    ...     level_sd = sf.Positive(50.0)
    ...     error_sd = sf.Positive(100.0)
    ...
    ...     def initial(self, row):
    ...         return sf.Diffuse(guess=row.volume, spread=300.0)
    ...
    ...     def transition(self, x, row):
    ...         return sf.Normal(x, self.level_sd)
    ...
    ...     def observation(self, x, row):
    ...         return {"volume": sf.Normal(x, self.error_sd)}
    >>> fit = sf.fit(Level(), sf.catalog.nile())
    >>> fit.estimates.round().to_dict()
    {'level_sd': 38.0, 'error_sd': 123.0}
    """

    state_names: Sequence[str] | None = None
    first_phase: Mapping[str, Any] | None = None
    fallback_fix: Mapping[str, Any] | None = None
    survey_columns: Mapping[str, Sequence[Any]] | None = None

    def initial(self, row: Any) -> Any:
        """The distribution of the state at the first row of a series.

        Parameters
        ----------
        row : Row
            The first row of the data. `row.name` and `row["name"]` read a column, and `row[["a", "b"]]`
            reads several as a vector.

        Returns
        -------
        Distribution or list of Distribution
            A list holds independent parts of the state, in order. The state is a number if this is one
            scalar distribution, and otherwise a vector. Use `Diffuse` where nothing is known, and
            `Stationary` for a state that has run for a long time.
        """
        raise InputError("the model needs a method initial(self, row)")

    def transition(self, x: Any, row: Any) -> Any:
        """The distribution of the state at one row, given the state at the row before.

        Parameters
        ----------
        x : number or vector
            The state at the row before.
        row : Row
            The row that the state moves to. Its columns are read as in `initial`.

        Returns
        -------
        Distribution or list of Distribution
            With as many elements in all as `initial` gives. A list holds independent parts, in order.
        """
        raise InputError("the model needs a method transition(self, x, row)")

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        """The distributions of the observations in one row, given the state there.

        Parameters
        ----------
        x : number or vector
            The state at this row.
        row : Row
            This row of the data, for its covariates. Its columns are read as in `initial`.

        Returns
        -------
        dict
            From a column's name to its distribution, or from a tuple of names to a distribution with as many
            elements. The entries are independent given the state. NaN in the data is a missing observation.
        """
        raise InputError("the model needs a method observation(self, x, row)")

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        """Quantities that a fit reports for each row, with intervals. This method is optional.

        Parameters
        ----------
        x : number or vector
            The state at this row.
        row : Row
            This row of the data. Its columns are read as in `initial`.

        Returns
        -------
        dict
            From a name to a number or an array. Wrap a positive quantity in `OnLogScale` for an interval
            that is symmetric in its logarithm.
        """
        return {}

    def state_guess(self, row: Any) -> Any:
        """A rough value of the state at one row, where searches for the states begin. It is optional.

        It changes no distribution, so it can follow the data while `initial` is proper. By default the guess
        at each row is the centre of what `initial` gives for that row.

        Parameters
        ----------
        row : Row
            This row of the data.

        Returns
        -------
        number or vector or None
            A value for each element of the state. Where one is NaN, as for a missing observation, it is
            interpolated from other rows.
        """
        return None

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        """Starting values for the parameters, computed from the data. This method is optional.

        It runs as ordinary Python and is not traced.

        Parameters
        ----------
        data : pandas.DataFrame
            The columns that the model reads, indexed by time.

        Returns
        -------
        dict
            From a parameter's name to a value that replaces its declared start. A value is ignored if it is
            NaN or outside the parameter's limits, or if the parameter is fixed.
        """
        return {}

    def forecast_rows(self, future: Any) -> Any:
        """The rows of a forecast, from what its caller gave. This method is optional, and is not traced.

        Parameters
        ----------
        future : object
            The argument of `forecast`.

        Returns
        -------
        int or DataFrame
            As `forecast` takes it, with any columns that the model builds for itself.
        """
        return future

    def result_warnings(self, result: Any) -> Iterable[str]:
        """What the model has to say of its own results. This method is optional, and is not traced.

        Parameters
        ----------
        result : Fit, Posterior or Forecast
            One that converged. Each has tables of `states` and `derived` quantities, with `low` and `high`.

        Returns
        -------
        iterable of str
            Sentences to add to its warnings.
        """
        return ()

    def with_priors(self, priors: Mapping[str, GivenPrior]) -> Self:
        """A copy of the model with these priors, as if its parameters had been declared with them.

        Parameters
        ----------
        priors : dict
            From the name of a parameter, or of one element such as "sd[catch]", to a density on its natural
            scale. None takes a prior away.

        Returns
        -------
        Model
            The copy. If a prior rules out the model's own start, that is moved inside it.

        Examples
        --------
        >>> import ssfilter as sf
        >>> model = sf.catalog.LocalLevel("volume").with_priors({"level_sd": sf.HalfNormal(20.0)})
        >>> sf.fit(model, sf.catalog.nile()).estimates.round().to_dict()
        {'level_sd': 26.0, 'observation_sd': 129.0}
        """
        return with_priors(self, priors)


@dataclass(frozen=True)
class OnLogScale:
    """Marks a positive quantity in `Model.derived`, so that its interval is symmetric in its logarithm.

    Such an interval never includes negative values. Write `{"abundance": sf.OnLogScale(np.exp(x))}`.

    Parameters
    ----------
    value : number or array
        The quantity itself, and not its logarithm.
    """

    value: Any


def declared_parameters(model: Model) -> dict[str, Parameter]:
    """The model's parameters by name: those of its base classes, of its class, and then of the instance.

    A `Varying` parameter is followed by its standard deviation across populations.
    """
    attributes: dict[str, Any] = {}
    for owner in (*reversed(type(model).__mro__), model):
        attributes |= vars(owner)
    declared: dict[str, Parameter] = {}
    for name, value in attributes.items():
        if isinstance(value, Parameter):
            declared[name] = value
        if isinstance(value, Varying):
            declared[f"{name}_{value.across}_sd"] = value.sd
    return declared


def with_priors(model: Any, priors: Mapping[str, GivenPrior]) -> Any:
    """`Model.with_priors`, which a user's model may have replaced."""
    if not isinstance(priors, Mapping):
        raise InputError(f"Priors must be a dict from a parameter's name to its prior, and are {priors!r}.")
    changed, parameters = copy.copy(model), ParameterSet.of(declared_parameters(model))
    # Whole parameters first, so that an element's own prior wins whatever the order.
    for name in sorted(priors, key=lambda name: name not in parameters.declared):
        at, declared = parameters.locate(name)[0], declared_parameters(changed)
        owner = next(one for one in declared if at in parameters.positions[one])
        label = None if name == owner else declared[owner].labels[at - parameters.positions[owner][0]]
        try:
            parameter = declared[owner]._with_prior(priors[name], label)
        except InputError as error:
            raise InputError(f"The prior of {name}: {error}.") from None
        for attribute, varying in declared.items():
            if isinstance(varying, Varying) and owner == f"{attribute}_{varying.across}_sd":
                sd, owner, parameter = parameter, attribute, copy.copy(varying)
                vars(parameter)["sd"] = sd
        vars(changed)[owner] = parameter
    return changed


def priors_of(model: Model) -> dict[str, GivenPrior]:
    """As `with_priors` takes them: by element, except where one prior is for a whole parameter."""
    found: dict[str, GivenPrior] = {}
    for name, parameter in declared_parameters(model).items():
        if isinstance(parameter.prior, Mapping):
            found |= {f"{name}[{label}]": prior for label, prior in parameter.prior.items()}
        elif parameter.prior is not None:
            found[name] = parameter.prior
    return found


def model_name(model: Model) -> str:
    """What results call the model: the `name` in its class's body (not an inherited one), or the class's."""
    name = vars(type(model)).get("name")
    return name if isinstance(name, str) else type(model).__name__
