"""Look-alikes of community models' files. Fields are linear in place and depth, so every forecast is known."""

import numpy as np
import xarray as xr

SHIFTS = [-1.5, -0.5, 0.5, 1.5]
J, I = np.mgrid[:5, :6].astype(float)  # noqa: E741
TURN = np.radians(30)


def turned(i, j):
    """Longitude and latitude near the equator, on a grid that is turned by 30°."""
    return 10 + 0.1 * (i * np.cos(TURN) - j * np.sin(TURN)), 0.1 * (i * np.sin(TURN) + j * np.cos(TURN))


LON, LAT = turned(I, J)
PLACE = dict(zip(("lon", "lat"), turned(2.3, 1.6), strict=True))


def wrf(shift):
    plane, column = ("Time", "south_north", "west_east"), ("Time", "bottom_top", "south_north", "west_east")
    pressure = np.array([9e4, 8e4, 6e4])[:, None, None] + 0 * I + 1000 * shift
    heights = np.array([500.0, 1500, 2500, 4500])[:, None, None] + 0 * I
    u, v = np.full((1, 3, 5, 7), (5 + shift) * np.cos(TURN)), np.full((1, 3, 6, 6), -(5 + shift) * np.sin(TURN))
    return xr.Dataset(
        {
            "Times": ("Time", np.array(["2005-08-28_12:00:00"], "S19")),
            **{name: (plane, x[None]) for name, x in {"XLONG": LON, "XLAT": LAT, "LANDMASK": 1.0 * (I > 2)}.items()},
            "P": (column, (pressure - 5e4)[None]),
            "PB": (column, 0 * pressure[None] + 5e4),
            "PHB": (("Time", "bottom_top_stag", *plane[1:]), 9.81 * heights[None]),
            "T": (column, 1e-3 * pressure[None] + I),
            "T2": (plane, 290 + shift + I[None]),
            "U": ((*column[:3], "west_east_stag"), u),
            "V": ((*column[:2], "south_north_stag", "west_east"), v),
        }
    )


def roms(shift, croco=False):
    s, plane = np.array([-0.9, -0.5, -0.1]), ("eta_rho", "xi_rho")
    stretched, sea, bed = -(s**2), shift + 0 * I, 100 + 5 * I
    z = sea + (sea + bed) * (10 * s[:, None, None] + bed * stretched[:, None, None]) / (10 + bed)
    edges = [("eta_rho" if croco else "eta_u", "xi_u"), ("eta_v", "xi_rho" if croco else "xi_v")]
    fields = {"temp": (("s_rho", *plane), 20 + 0.1 * z), "zeta": (plane, sea), "hc": 10.0}
    fields |= {"u": (("s_rho", *edges[0]), (z[..., 1:] + z[..., :-1]) / 2), "v": (("s_rho", *edges[1]), 0 * z[:, 1:])}
    grid = {"h": bed, "lon_rho": LON, "lat_rho": LAT, "mask_rho": 1.0 * (I < 5), "angle": 0 * I + TURN}
    xr.Dataset({name: (plane, x) for name, x in grid.items()}).to_netcdf("grid.nc")
    if croco:
        return xr.Dataset(fields, attrs={"sc_r": s, "Cs_r": stretched, "VertCoordType": "NEW"})
    return xr.Dataset(fields | {"Cs_r": ("s_rho", stretched), "Vtransform": 2}, {"s_rho": s})


def nemo(shift):
    depths, dims = np.array([5.0, 15, 25]), ("nav_lev", "y", "x")
    wet = (depths[:, None, None] < 20) & (I < 5)
    xr.Dataset({"tmask": (("z", "y", "x"), wet.astype("i1")), "gdept_1d": ("z", depths)}).to_netcdf("grid.nc")
    fields = {"tn": (dims, (20 + shift + I - 0.1 * depths[:, None, None]) * wet), "un": (dims, (shift + I + 0.5) * wet)}
    clock = {"ndastp": 20240229.0, "adatrj": 60.0, "kt": 10.0}
    return xr.Dataset(fields | clock | {"nav_lon": (dims[1:], LON), "nav_lat": (dims[1:], LAT)}, {"nav_lev": [1, 2, 3]})


def mom6(shift):
    dims = ("Layer", "lath", "lonh")
    thickness = np.array([10 + shift, 30 - shift, 1e-3])[:, None, None] + 0 * I
    depth = thickness.cumsum(axis=0) - thickness / 2
    xr.Dataset(
        {name: (("yh", "xh"), x) for name, x in {"geolon": LON, "geolat": LAT, "wet": 1.0 * (J < 4)}.items()}
    ).to_netcdf("grid.nc")
    axes = {"Layer": [1025.0, 1026, 1027], "lath": np.arange(5.0), "lonh": np.arange(6.0)}
    return xr.Dataset({"Temp": (dims, np.where(thickness > 1, 20 - 0.1 * depth + I, 0)), "h": (dims, thickness)}, axes)


def mpas(shift):
    cells = {"lonCell": ("nCells", np.radians(LON.ravel())), "latCell": ("nCells", np.radians(LAT.ravel()))}
    xr.Dataset(cells | {"maxLevelCell": ("nCells", np.full(30, 2))}).to_netcdf("grid.nc")
    thickness, dims = np.tile([10 + shift, 30, 50], (30, 1)), ("Time", "nCells", "nVertLevels")
    temperature = np.where([1, 1, 0], 20 - 0.1 * (thickness.cumsum(1) - thickness / 2) + I.reshape(-1, 1), -1)
    time = {"xtime": ("Time", np.array(["2024-03-01_06:00:00"], "S64"))}
    return xr.Dataset({"temperature": (dims, temperature[None]), "layerThickness": (dims, thickness[None])} | time)
