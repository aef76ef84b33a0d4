"""What a person sees of a result. It needs only the summary and tables, as `dgsim.schema` describes them."""
