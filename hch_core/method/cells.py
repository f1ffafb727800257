"""Which cell of `compact` a row is likeliest to come from."""

import numpy as np

from hch_core.arrays import Matrix, Vector


def cell_costs(squares: Matrix, spreads: Vector) -> Matrix:
    """From squared distances to the centres: less is likelier, if each cell is a round Gaussian.

    A spread is a cell's mean squared distance. So short rows and long ones get cells of their own.
    """
    return squares / spreads + np.log(spreads)
