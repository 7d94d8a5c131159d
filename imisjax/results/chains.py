"""Deal a result's draws back out to the chains that made them."""

import numpy as np
import xarray


def in_chains(tree: xarray.DataTree, n_chains: int) -> xarray.DataTree:
    """Every group that is aligned with the draws. Those that would make chains uneven are cut."""
    for name, node in list(tree.children.items()):
        if name != "prior" and "draw" in node.dims:
            group = node.to_dataset()
            length = node.sizes["draw"] // n_chains
            rows = np.arange(length * n_chains).reshape(length, n_chains).T
            group = group.isel(chain=0).drop_vars(["chain", "draw"]).rename_dims(draw="row")
            group = group.isel(row=xarray.DataArray(rows, dims=("chain", "draw")))
            tree[name] = group.assign_coords(chain=np.arange(n_chains), draw=np.arange(length))
    return tree
