"""OpenADR 3.1 and CSIP-AUS: other views of the same envelopes."""

from fastapi import APIRouter, FastAPI

from gridlace.settings import read_settings
from gridlace.web.csip import control_routes, der_routes, device_routes, metering_routes
from gridlace.web.csip.identifiers import ROOT
from gridlace.web.csip.writing import as_error
from gridlace.web.openadr import auth, gac, routes
from gridlace.web.problems import answer_errors, answer_errors_with_problems


def mount(app: FastAPI) -> None:
    """Each is an application of its own, since each has its own specification and errors."""
    retailer_name = read_settings().gac_retailer_name
    profiles = {
        f"/openadr3/gac/{version}": gac.Profile(program_type, retailer_name)
        for version, program_type in gac.PROGRAM_TYPES.items()
    }
    for path, profile in (*profiles.items(), ("/openadr3/plain", None), ("/openadr3", None)):
        openadr = _application(app, routes.router, auth.router)
        openadr.state.gac, openadr.state.plain_names = profile, path != "/openadr3"
        answer_errors_with_problems(openadr)
        app.mount(path, openadr)

    modules = (control_routes, metering_routes, device_routes, der_routes)
    csip = _application(app, *(module.router for module in modules))
    answer_errors(csip, as_error)
    app.mount(ROOT, csip)


def _application(parent: FastAPI, *routers: APIRouter) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.backend = parent.state.backend
    for router in routers:
        app.include_router(router)
    return app
