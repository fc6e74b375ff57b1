"""Rewrites the zip files that PyTorch saves, so that they can be kept as fixtures."""

import io
import json
import zipfile


def repacked(save, path):
    """Deflated, and with no source files' paths."""
    save(archive := io.BytesIO())
    with zipfile.ZipFile(archive) as source, zipfile.ZipFile(path, 'w', zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            data = source.read(name)
            if name.endswith('model.json'):
                data = json.dumps(json.loads(data, object_hook=lambda fields: {k: v for k, v in fields.items() if k != 'stack_trace'}))
            if not name.endswith('.debug_pkl'):
                target.writestr(name, data)
