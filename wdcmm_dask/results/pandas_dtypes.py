"""Arrow-backed pandas columns that survive `to_parquet` and `read_parquet`.

`to_parquet` stores each dtype's text, and pandas cannot parse its own text for lists or for
fixed-size bytes (pandas-dev/pandas#53011). These columns call themselves `object`, which is what
they are read back as. In memory they stay in Arrow, and have the accessor `.list`.
"""

import pandas as pd
import pyarrow as pa
from dask.dataframe.extensions import make_array_nonempty


def needs_portable_dtype(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_fixed_size_binary(kind)


class PortableDtype(pd.ArrowDtype):
    def __str__(self) -> str:
        return "object"

    def __hash__(self) -> int:
        return hash(pd.ArrowDtype(self.pyarrow_dtype))

    def __eq__(self, other: object) -> bool:
        return pd.ArrowDtype(self.pyarrow_dtype).__eq__(other)

    @classmethod
    def construct_array_type(cls) -> type["PortableArray"]:
        return PortableArray


class PortableArray(pd.arrays.ArrowExtensionArray):
    @property
    def dtype(self) -> pd.ArrowDtype:
        plain = super().dtype
        kind = plain.pyarrow_dtype
        return PortableDtype(kind) if needs_portable_dtype(kind) else plain


@make_array_nonempty.register(PortableDtype)
def _example_for_dask(dtype: PortableDtype) -> PortableArray:
    return PortableArray(pa.nulls(2, dtype.pyarrow_dtype))
