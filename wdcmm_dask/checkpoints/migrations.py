"""From the fields that an earlier format stored to today's."""

from typing import Any


def migrated(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    if kind == "Solution" and "spectrum" in fields:
        # Format 1 has the spectral methods' evidence in fields of its own.
        spectrum = fields.pop("spectrum")
        fields["evidence"] = spectrum.evidence(fields.pop("unit"), fields.pop("noise_edge"))
        fields["evidence"]["refined_k"] = fields.pop("refined")
        fields["warnings"] += spectrum.warnings
    if kind == "Solution" and "background" not in fields and fields["fit"].is_many:
        # It was fixed, before it was taken from the graph.
        fields["background"] = 0.2
    if kind == "Block" and "weights" in fields:
        fields["values"] = fields.pop("weights")
    if kind == "Decomposition":
        fields.pop("pieces", None)
    return fields
