"""The DICOM format, with no policy about where bytes come from or go.

`scan.scan` turns a file into a `DataSet`, `json_model.encode` turns that into DICOM JSON, and
`writer.encode` turns it back into bytes. `keys` reads search keys and `matching` applies them.
"""
