"""The DICOM format, with no policy about where bytes come from or go.

Start with `parser.parse_data_set`, which parses a file into a `DataSet`. `json_model.encode` turns
a data set into DICOM JSON, and `writer.encode` turns it back into bytes. `header.Header` reads
DICOM JSON by keyword. `query_keys` parses search keys and `matching` applies them.
"""
