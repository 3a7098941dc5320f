"""Puts the stand-in in place when a process imports torch. Many, such as Ray's own, never do."""

import importlib.util
import sys


class TorchFinder:
    def find_spec(self, name, path, target=None):
        if name != "torch":
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        sys.meta_path.insert(0, self)  # a search alone, with no import, must not use the finder up
        import_torch = spec.loader.exec_module

        def import_with_stand_in(module):
            from tests.cuda_stand_in import library

            library()  # first, since torch looks for CUDA's hooks only once
            import_torch(module)
            from tests.cuda_stand_in.torch_api import install

            install()

        spec.loader.exec_module = import_with_stand_in
        return spec


sys.meta_path.insert(0, TorchFinder())
