"""Kernels for the iterated Kalman filter. Lanes are steps.

They are those of `laplace`, for the model in which every distribution is normal, with a mean that is linear
and a variance that is constant around the given path. With decorrelated residuals r, their variances D and
their Jacobian J, the gradient is then J'D⁻¹r and the Hessian is Gauss and Newton's, J'D⁻¹J.
"""

from functools import cached_property

from ssfilter.compiler.definitions.expressions import ca, decorrelate, sparse
from ssfilter.compiler.definitions.path_expressions import (
    DIRECTION,
    EXPANSION_OUTPUTS,
    GRADIENT_OUTPUTS,
    INVERSE,
    PATH_INPUTS,
    Expansion,
    PathExpressions,
)
from ssfilter.compiler.description import Definition, describe_kernel


class GaussNewtonExpressions(PathExpressions):
    @cached_property
    def expansion(self) -> Expansion:
        names = ("residual", "lower", "variance", "constant", "mapped")
        residual, lower, variance, constant, mapped = self.outputs_at(self.previous, self.state, *names)
        both = decorrelate(lower, ca.horzcat(residual, ca.jacobian(residual, self.pair)))
        residual, jacobian = ca.densify(both[:, 0]), both[:, 1:]
        lagrangian_term = self.lagrangian_term(mapped)
        cost = constant + 0.5 * ca.sum1(residual * residual / variance + ca.log(variance)) + lagrangian_term
        weighted = ca.mtimes(jacobian.T, ca.diag(1 / variance))
        gradient = ca.mtimes(weighted, residual) + ca.gradient(lagrangian_term, self.pair)
        hessian = ca.triu(ca.mtimes(weighted, jacobian))
        if self.mapped:
            constraints = ca.jacobian(mapped - self.mapped_part(self.state), self.pair)
            hessian += ca.horzcat(ca.SX(2 * self.size, 2 * self.size - self.mapped), constraints.T)
        return Expansion(cost, ca.densify(gradient), sparse(hessian))


@describe_kernel(
    inputs=PATH_INPUTS, outputs=EXPANSION_OUTPUTS, expressions=GaussNewtonExpressions, view="gaussian"
)
def gauss_newton(model: GaussNewtonExpressions) -> Definition:
    """Each step's cost, with the linear model's gradient and Hessian."""
    return model.define_expansion()


@describe_kernel(
    inputs=[*PATH_INPUTS, INVERSE],
    outputs=GRADIENT_OUTPUTS,
    expressions=GaussNewtonExpressions,
    view="gaussian",
)
def gauss_newton_adjoint(model: GaussNewtonExpressions) -> Definition:
    """The gradient of cost + tr(W Hessian) / 2."""
    return model.define_adjoint()


@describe_kernel(
    inputs=[*PATH_INPUTS, DIRECTION],
    outputs=GRADIENT_OUTPUTS,
    expressions=GaussNewtonExpressions,
    view="gaussian",
)
def gauss_newton_mixed(model: GaussNewtonExpressions) -> Definition:
    """The true gradient of v'g, where g is the linear model's gradient in the pair of steps."""
    direction = ca.SX.sym("direction", 2 * model.size)
    slope = ca.dot(direction, model.expansion.gradient)
    return Definition(model.path_inputs(direction=direction), model.gradient_outputs(slope))
