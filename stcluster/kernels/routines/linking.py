"""Compile a routine's assembly with llvmlite, and offer it to XLA as a foreign function.

XLA then calls it directly, so its program needs no Python and can be cached on disk.
"""

import ctypes
import hashlib
import re
import threading
from pathlib import Path
from typing import Any

import jax

# XLA's structures, from xla/ffi/api/c_api.h, as far as they are read.
_HANDLER = """
%List = type {{ i64, ptr, i64, ptr, ptr }}
%CallFrame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Buffer = type {{ i64, ptr, i32, ptr }}
%MetadataExtension = type {{ i64, i32, ptr, ptr }}
%Version = type {{ i64, ptr, i32, i32 }}
%Metadata = type {{ i64, %Version, i32 }}

define internal ptr @data(ptr %list, i64 %index) {{
  %buffers.at = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %buffers.at
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}}

define ptr @handler(ptr %frame) {{
  %extension.at = getelementptr %CallFrame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_extended = icmp ne ptr %extension, null
  br i1 %is_extended, label %extended, label %call
extended:
  %type.at = getelementptr %MetadataExtension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.at
  %is_query = icmp eq i32 %type, 1
  br i1 %is_query, label %query, label %call
query:
  %metadata.at = getelementptr %MetadataExtension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store %Version {{ i64 24, ptr null, i32 {major}, i32 {minor} }}, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.at
  ret ptr null
call:
  %arguments = getelementptr %CallFrame, ptr %frame, i32 0, i32 5
  %results = getelementptr %CallFrame, ptr %frame, i32 0, i32 6
  {loads}
  call void @routine({pointers})
  ret ptr null
}}
"""

_engines: dict[str, Any] = {}  # each owns its machine code
_lock = threading.Lock()


def linked(assembly: str, num_arguments: int, num_results: int) -> str:
    """The name under which XLA knows ``@routine``, which takes the arguments, then the results."""
    places = [("arguments", i) for i in range(num_arguments)]
    places += [("results", i) for i in range(num_results)]
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    major, minor = re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", header)
    assembly += _HANDLER.format(
        major=major,
        minor=minor,
        loads="\n".join(f"%{kind}{i} = call ptr @data(ptr %{kind}, i64 {i})" for kind, i in places),
        pointers=", ".join(f"ptr %{kind}{i}" for kind, i in places),
    )
    name = f"stcluster_{hashlib.sha256(assembly.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _engines:
            engine = _compile(assembly)
            handler = ctypes.c_void_p(engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _engines[name] = engine
    return name


def _compile(assembly: str) -> Any:
    import llvmlite.binding as llvm  # slow to import

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not known on every system
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    processor = target.create_target_machine(llvm.get_host_cpu_name(), features, jit=True)
    module = llvm.parse_assembly(assembly, llvm.create_context())
    module.triple, module.data_layout = processor.triple, str(processor.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    passes = llvm.create_pass_builder(processor, options)
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, processor)
    engine.finalize_object()
    return engine
