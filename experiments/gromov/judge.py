"""The Gromov-Wasserstein objective of any plan, in float64 and by none of lot's code."""

import numpy as np


def standardized(distances: np.ndarray) -> np.ndarray:
    return (distances - distances.mean()) / distances.std()


def balanced(plan: np.ndarray) -> np.ndarray:
    """The nearby plan with exactly equal marginals (Altschuler, Weed and Rigollet 2017)."""
    plan = np.nan_to_num(np.asarray(plan, dtype=np.float64)).clip(0)
    a, b = (np.full(count, 1 / count) for count in plan.shape)
    plan = plan * np.minimum(1, a / plan.sum(1).clip(1e-300))[:, None]
    plan *= np.minimum(1, b / plan.sum(0).clip(1e-300))
    rows, columns = (a - plan.sum(1)).clip(0), (b - plan.sum(0)).clip(0)
    return plan + np.outer(rows, columns) / max(rows.sum(), 1e-300)


def distortion(plan: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """E (d - d')^2 for standardized distances: 0 for a copy, and 2 for the independent plan."""
    plan = balanced(plan)
    return float(2 - 2 * np.vdot(standardized(first) @ plan, plan @ standardized(second)))


def distortion_of_squares(plan: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """The same for squared Euclidean distances, which are products of a few columns."""

    def factors(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = points - points.mean(0)
        squares, ones = (points**2).sum(1, keepdims=True), np.ones((len(points), 1))
        squares = squares - squares.mean()
        left, right = np.hstack([squares, ones, -2 * points]), np.hstack([ones, squares, points])
        deviation = np.vdot(left.T @ left, right.T @ right) ** 0.5 / len(points)
        return left / deviation, right

    (f, f_dual), (g, g_dual), plan = factors(x), factors(y), balanced(plan)
    return float(2 - 2 * np.vdot(f.T @ plan @ g, f_dual.T @ plan @ g_dual))
