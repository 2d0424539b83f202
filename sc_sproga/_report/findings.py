"""What was found, in a few sentences; and the warnings and the log of the steps before."""

from collections.abc import Iterator

from .._adata import history
from .._adata.wording import counted
from .._groups.samples import labels_of
from ..get._abundance import LEVEL, describe_differences
from .analysis import Analysis

_MOST_NAMED = 10


def findings(analysis: Analysis) -> Iterator[str]:
    grouping, flags = analysis.grouping, analysis.flags
    text = f"{counted(len(grouping.codes), 'cell')} in {counted(len(grouping.names), 'cluster')}"
    if (column := analysis.sample_column) is not None:
        text += f", from {counted(len(labels_of(grouping, column).categories), 'sample')}"
    if analysis.shares is not None:
        sizes = analysis.shares.design.sizes
        text += f": {', '.join(f'{name} ({count})' for name, count in sizes.items())}"
    yield text + "."
    if families := analysis.families:
        divided = (f"{each.name} into {len(each.groups)}" for each in families)
        yield f"Divided into subtypes: {', '.join(divided)}."
    flagged = [
        f"{name} ({', '.join(flag.kind for flag in own)})"
        for name, own in zip(grouping.names, flags.of_groups, strict=True)
        if own
    ]
    if flagged:
        more = f", and {len(flagged) - _MOST_NAMED:,} more" * (len(flagged) > _MOST_NAMED)
        verb = "carries" if len(flagged) == 1 else "carry"
        yield (
            f"{counted(len(flagged), 'cluster')} {verb} a flag, which is a reason to check for an "
            f"artefact: {', '.join(flagged[:_MOST_NAMED])}{more}."
        )
    else:
        yield "No cluster carries a flag, which is no proof that all are cell types."
    if flags.not_made:
        yield f"Checks that were not made: {flags.not_made_text}."
    if flags.damage_text:
        yield flags.damage_text
    for noun, _, table in analysis.comparisons:
        if noun != "cluster":  # that nothing differs is said once, not for each level
            table = table[table["pval_adj"] < LEVEL]
        yield from describe_differences(table, noun)


def warnings_of(analysis: Analysis, of_pictures: list[str]) -> list[str]:
    earlier = [*history.record_of(analysis.grouping.adata, history.READING).get("warnings", ())]
    for stored in filter(None, (analysis.stored, analysis.grouping.own_result)):
        earlier += [*stored.record.preparation.get("warnings", ()), *stored.record.warnings]
        when = "Before the clusters were edited: " * bool(stored.record.edits)
        earlier += [when + text for text in stored.record.cut_warnings]
    return list(dict.fromkeys([*earlier, *analysis.warnings, *of_pictures]))


def log_of(analysis: Analysis) -> Iterator[str]:
    """What was read, left out and clustered on. Older results have only the command's own lines."""
    yield from history.describe_reading(history.record_of(analysis.grouping.adata, history.READING))
    if (stored := analysis.stored) is None:
        return
    record, n_run = stored.record, stored.record.tree.n_cells
    yield from history.describe_preparation(record.preparation)
    if not record.preparation:
        yield from map(str, record.notes)
    if stored.n_dropped_before:
        yield f"{counted(stored.n_dropped_before, 'cell')} had been dropped by other means."
    yield f"Clustered {n_run:,} cells. {stored.input_summary}."
    if stored.is_restricted:
        yield "The run was restricted to some of the cells, and the tree shows only those."
    if (n_now := int(stored.cells.sum())) < n_run:
        yield f"Since the run, the cells were cut down to the {n_now:,} that are shown."
    if len((batches := record.batches).get("moved", ())) > 2:
        farthest = batches["batch"][batches["moved"].argmax()]
        yield f"Of the batches, {farthest} was moved most."
