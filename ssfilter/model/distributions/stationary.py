"""The request for a stationary first state. `compiler.stationary` replaces it by that distribution."""

from ssfilter.errors import check_count
from ssfilter.limits import STATES
from ssfilter.model.distributions.base import Distribution


class Stationary(Distribution):
    """A first state that has the long-run distribution of the transition, which must be linear and normal.

    Only `Model.initial` may return it. For x[t] = c + F x[t - 1] + noise of covariance Q, it is normal, with
    the mean m = c + F m and the covariance P = F P F' + Q. Any covariates are taken to have always had their
    values in the first row.

    Parameters
    ----------
    size : int, optional
        Its number of elements. By default it is what the rest of a list leaves of `state_names`; or without
        those, the least number that the transition takes and gives back.

    Notes
    -----
    In a list, such as `[sf.Diffuse(row.y), sf.Stationary(2)]`, its elements may depend only on one another.
    Where the transition is not stationary the model has no likelihood, so declare the coefficients as
    `Autoregressive`, or `Between` -1 and 1.

    Examples
    --------
    A second-order autoregression that is observed without error:

    >>> import ssfilter as sf
    >>> class AR2(sf.Model):
    ...     mean, ar, sd = sf.Real(900.0), sf.Autoregressive([0.0, 0.0]), sf.Positive(150.0)
    ...
    ...     def initial(self, row):
    ...         return sf.Stationary()
    ...
    ...     def transition(self, x, row):
    ...         return [sf.Normal(self.ar @ x, self.sd), sf.Exact(x[0])]
    ...
    ...     def observation(self, x, row):
    ...         return {"volume": sf.Exact(self.mean + x[0])}
    >>> sf.fit(AR2(), sf.catalog.nile()).estimates[["ar[1]", "ar[2]"]].round(2).tolist()
    [0.41, 0.2]
    """

    def __init__(self, size: int | None = None) -> None:
        super().__init__()
        if size is not None:
            check_count("The size of sf.Stationary", size, 1, STATES)
        #: Whether its size is still to be found.
        self.is_open = size is None
        self.size, self.scalar = int(size or 1), size is None
