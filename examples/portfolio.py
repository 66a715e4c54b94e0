"""An efficient frontier: the highest return for each limit on risk, as one batch."""

import jax
import jax.numpy as jnp

import jaxopt_sqp as jsqp

# Made-up figures for cash, bonds and two kinds of shares.
returns = jnp.array([0.02, 0.04, 0.08, 0.11])
volatilities = jnp.array([0.01, 0.06, 0.16, 0.25])
correlations = jnp.array([[1, 0.1, 0, 0], [0.1, 1, 0.2, 0.1], [0, 0.2, 1, 0.6], [0, 0.1, 0.6, 1]])
covariance = correlations * jnp.outer(volatilities, volatilities)


def risk(weights):
    return jnp.sqrt(weights @ covariance @ weights)


def best_portfolio(most_risk):
    constraints = {"budget": jsqp.eq(jnp.sum, 1), "risk": jsqp.le(risk, most_risk)}
    problem = jsqp.Problem(lambda weights: -returns @ weights, constraints, bounds=(0, 0.6))
    return jsqp.solve(problem, jnp.full(4, 0.25))


risks = jnp.linspace(0.04, 0.18, 8)
frontier = jax.jit(jax.vmap(best_portfolio))(risks)
# The multiplier of the limit is the slope of the frontier.
print("risk  return  slope  weights")
for row in zip(risks, -frontier.value, -frontier.multipliers["risk"], *frontier.x.T, strict=True):
    print("{:.2f}  {:.4f}  {:.3f}  {:.2f} {:.2f} {:.2f} {:.2f}".format(*row))
