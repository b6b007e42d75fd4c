project(
  'nsbfgs', 'c', 'fortran',
  version: '0.3.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release'],
)

python = import('python').find_installation(pure: false)
fortran = meson.get_compiler('fortran')

# Link-time optimization inlines the kernels across modules, but needs one back end for C and Fortran.
all_gcc = fortran.get_id() == 'gcc' and meson.get_compiler('c').get_id() == 'gcc'
link_time = all_gcc ? ['b_lto=true'] : []

configure_file(
  input: 'tools/version.py.in',
  output: '_version.py',
  configuration: {'version': meson.project_version()},
  install: true,
  install_dir: python.get_install_dir() / 'nsbfgs',
  install_tag: 'python-runtime',
)

numpy_paths = run_command(
  python, '-c', 'import numpy, numpy.f2py as f2py; print(numpy.get_include()); print(f2py.get_include())',
  check: true,
).stdout().splitlines()
f2py_runtime = static_library(
  'f2py_runtime',
  configure_file(input: numpy_paths[1] / 'fortranobject.c', output: 'fortranobject.c', copy: true),
  c_args: ['-I' + numpy_paths[0], '-I' + numpy_paths[1]],
  dependencies: python.dependency(),
  gnu_symbol_visibility: 'hidden',
  override_options: link_time,
)

shared_sources = files(
  'fortran/tiling.f90', 'fortran/kernels.f90', 'fortran/box.f90', 'fortran/search_path.f90',
)
core_sources = files(
  'fortran/storage_double.f90',
  'fortran/momentum.f90',
  'fortran/triangular.f90',
  'fortran/apqp.f90',
  'fortran/dense.f90',
  'fortran/active_set.f90',
  'fortran/reduced_step.f90',
  'fortran/projection.f90',
  'fortran/qp_factor.f90',
  'fortran/qp.f90',
  'fortran/bind_qp.f90',
  'fortran/bind_search.f90',
  'fortran/bind_dense.f90',
)
pair_sources = files(
  'fortran/small_systems.f90',
  'fortran/limited_memory.f90',
  'fortran/middle_matrix.f90',
  'fortran/update_pass.f90',
  'fortran/scaling.f90',
  'fortran/heap.f90',
  'fortran/cauchy.f90',
  'fortran/subspace.f90',
  'fortran/direction_pass.f90',
  'fortran/bundle.f90',
  'fortran/bind_memory.f90',
  'fortran/unit_step.f90',
)
# Each extension's signatures, the bytes of a stored number, and its sources.
extensions = {
  '_core': ['core', 8, core_sources],
  '_double_pairs': ['pairs', 8, pair_sources + files('fortran/storage_double.f90')],
  '_single_pairs': ['pairs', 4, pair_sources + files('fortran/storage_single.f90')],
}

# Without traps the compiler may evaluate both arms of a merge, which lets it vectorize.
# Reassociation keeps vector sums in registers, where `omp simd` spills them; it spares parentheses.
# -ffast-math would remove the tests for NaN. -frecursive keeps locals out of static storage.
fortran_args = fortran.get_supported_arguments(
  '-std=f2018', '-fopenmp-simd', '-fno-trapping-math', '-fassociative-math', '-fno-signed-zeros',
  '-frecursive', '-fno-semantic-interposition',
  '-Wall', '-Wextra', '-Wimplicit-interface', '-Wno-maybe-uninitialized',
)
# Single pairs are those that outgrow the cache, so their loops fetch ahead.
prefetch = fortran.get_supported_arguments(
  '-fprefetch-loop-arrays', '--param=prefetch-latency=600', '--param=simultaneous-prefetches=100',
)
if get_option('checked')
  fortran_args += ['-O1', '-fcheck=all,no-recursion', '-finit-real=nan', '-finit-derived', '-Werror']
endif
openmp = dependency('openmp', language: 'fortran', required: false)
# Python on Windows does not look along the path for MinGW's run-time libraries.
link_args = host_machine.system() == 'windows' and all_gcc ? ['-static'] : []

# The same sources twice on x86-64; nsbfgs/_native.py picks one at import.
# On Windows, GCC does not align the stack for AVX.
variants = {'': []}
may_use_avx = host_machine.cpu_family() == 'x86_64' and host_machine.system() != 'windows'
if may_use_avx and fortran.has_multi_arguments('-mavx2', '-mfma')
  variants += {'_avx2': ['-mavx2', '-mfma']}
endif

foreach stem, extension : extensions
  foreach suffix, instructions : variants
    name = stem + suffix
    signatures = configure_file(
      input: 'fortran' / extension[0] + '.pyf.in',
      output: name + '.pyf',
      configuration: {'module': name, 'bytes': extension[1]},
    )
    wrapper = custom_target(
      input: signatures,
      output: name + 'module.c',
      command: [python, '-m', 'numpy.f2py', '@INPUT@', '--quiet', '--skip-empty-wrappers', '--build-dir', '@OUTDIR@'],
    )
    python.extension_module(
      name, shared_sources, extension[2], wrapper,
      c_args: ['-I' + numpy_paths[0], '-I' + numpy_paths[1]],
      fortran_args: fortran_args + instructions + (stem == '_single_pairs' ? prefetch : []),
      link_args: link_args,
      link_with: f2py_runtime,
      link_language: 'fortran',
      dependencies: openmp,
      override_options: link_time,
      subdir: 'nsbfgs',
      install: true,
    )
  endforeach
endforeach

caches = ['__pycache__']
foreach layer : [
  'base', 'matrices', 'engine', 'checks', 'descent', 'phases', 'l1', 'constraints', 'checkpoints',
  'methods', 'methods/bundle', 'methods/dense', 'methods/limited', 'methods/momentum',
  'interface', 'problems', 'experiments', 'torch',
]
  caches += layer / '__pycache__'
endforeach
install_subdir('nsbfgs', install_dir: python.get_install_dir(), exclude_directories: caches)
