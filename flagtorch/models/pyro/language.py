"""Bind a Pyro model to its data: run it, check it, and sum out what Pyro can enumerate."""

from dataclasses import replace

from flagtorch.batching.batched import PROBES
from flagtorch.models import data as holder_data
from flagtorch.models import mistakes
from flagtorch.models.interface import Binding, Language, Model
from flagtorch.models.pyro import inspection, misuse
from flagtorch.models.pyro.arguments import allowing_for_missing, first_that_runs
from flagtorch.models.pyro.enumeration import enumerated, is_marked
from flagtorch.models.pyro.execution import BoundModel, Site
from flagtorch.models.pyro.indexing import site_axes
from flagtorch.models.pyro.model import PyroModel
from flagtorch.models.pyro.pooling import pool
from flagtorch.models.pyro.prediction import simulate
from flagtorch.models.roles import check_roles
from flagtorch.models.summing.choice import summed_out


def bind(binding: Binding) -> Model:
    program, traces = _explore(binding)
    latent, observed = traces[0]
    named = (*binding.local, *binding.new, *(binding.inherited or ()))
    own = {n: site for n, site in latent.items() if n not in named and _is_local(site, observed)}
    binding = replace(binding, local=(*binding.local, *own))
    check_roles(latent, binding)
    layout = inspection.layout_of(traces, binding)
    inspection.check_structure(traces)
    inspection.check_dependence(program, traces, layout, binding.new_parents)
    notices, links = misuse.review(program, traces, binding)
    whole = PyroModel(program, layout, traces)
    summed, why = enumerated(whole, binding)
    model = summed_out(whole, binding, summed)
    inspection.require_steppable(model.layout)
    if (
        left := binding.power
        and [n for n in model.layout.variables if is_marked(latent[n])]
        and why
    ):
        notices.append(f"The variables marked for enumeration are sampled instead, since {left}.")
    if single := binding.power and [name for name, site in own.items() if _stands_alone(site)]:
        notices.append(mistakes.enumerated_alone(single))
    sites = (latent | observed).values()
    model.plates = {frame.name for site in sites for frame in site["cond_indep_stack"]}
    model.notices, model.links, model.own_locals = notices, links, tuple(own)
    return model


def _is_local(site: Site, observed: dict[str, Site]) -> bool:
    """Whether it is marked for enumeration, or stands for the data that `obs_mask` leaves out."""
    stem, _, ending = site["name"].rpartition("_")
    return is_marked(site) or (ending == "unobserved" and f"{stem}_observed" in observed)


def _stands_alone(site: Site) -> bool:
    repeated = site["cond_indep_stack"] or "_markov_scope" in site["infer"]
    return is_marked(site) and not repeated and site["fn"].batch_shape.numel() == 1


def _explore(binding: Binding) -> tuple[BoundModel, list[inspection.Sites]]:
    """Run the model, unbatched, at a few of the reservoir's draws. Return it with its traces."""

    def traces_of(program: BoundModel) -> list[inspection.Sites]:
        traces = [inspection.trace_at_draw(program, binding, i / PROBES) for i in range(PROBES)]
        if binding.power:
            inspection.check_observed(traces)
        inspection.log_probs(program, inspection.values_of(traces[0]), {})
        return traces

    budget = binding.ledger.budget
    program, traces = first_that_runs(
        traces_of, binding.model, binding.data, binding.device, budget
    )
    return allowing_for_missing(program, traces), traces


PYRO = Language(
    name="a Pyro model",
    recognises=lambda model, data: callable(model),
    bind=bind,
    arguments=holder_data.argument_names,
    predict=simulate,
    axes=site_axes,
    pool=pool,
)
