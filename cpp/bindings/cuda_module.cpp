// rdmcore._cuda: the CUDA back end, with the interface of rdmcore._core. It is a module of its own,
// so that rdmcore imports where NVIDIA's libraries or driver are missing.
#include "bindings/arguments.hpp"
#include "segments.hpp"

namespace rdmcore::bindings {
namespace {

py::dict driven(py::handle segment, py::handle steps, py::handle operators, py::handle coordinates,
                py::handle execution) {
  const DrivenArguments in(segment, steps, operators, coordinates);
  const cuda::BlockSource source{in.dynamics.hamiltonian, in.observed.operators,
                                 &in.unknowns.coordinates, nullptr, in.handover};
  execute(execution, false, [&](const Kernels& kernels, Team& team) {
    cuda::run_sliding(in.data.segment, source, kernels, team);
  });
  return in.data.outputs;
}

py::dict linearised(py::handle segment, py::handle steps, py::handle operators, py::handle anchors,
                    py::handle execution) {
  LinearisedArguments in(segment, steps, operators, anchors);
  const cuda::BlockSource source{in.dynamics.hamiltonian, in.observed.operators, nullptr,
                                 &in.anchors, nullptr};
  execute(execution, false, [&](const Kernels& kernels, Team& team) {
    cuda::run_sliding(in.data.segment, source, kernels, team);
  });
  return in.finish();
}

py::dict steady(py::handle segment, py::handle angles, py::handle block, py::handle coordinates,
                py::handle execution) {
  const SteadyArguments in(segment, angles, block, coordinates);
  execute(execution, false, [&](const Kernels&, Team& team) {
    cuda::run_steady(in.data.segment, in.block.data(), in.rotations, team);
  });
  return in.data.outputs;
}

std::string describe_device() {
  const cuda::DeviceFacts facts = cuda::device_facts();
  return facts.name + ", " + std::to_string(facts.bytes >> 30) + " GiB";
}

py::tuple device_facts() {
  const cuda::DeviceFacts facts = cuda::device_facts();
  return py::make_tuple(facts.name, facts.bytes, facts.multiprocessors, facts.double_slowdown);
}

}  // namespace
}  // namespace rdmcore::bindings

PYBIND11_MODULE(_cuda, module) {
  using namespace rdmcore;
  module.attr("toolkit") =
      std::to_string(CUDART_VERSION / 1000) + "." + std::to_string(CUDART_VERSION % 1000 / 10);
  module.def("unavailable_reason", cuda::unavailable_reason);
  module.def("device_count", cuda::device_count);
  module.def("current_device", cuda::current_device);
  module.def("set_device", cuda::set_device);
  module.def("device_facts", bindings::device_facts);
  module.def("describe_device", bindings::describe_device);
  module.def("usable_bytes", cuda::usable_bytes);
  module.def("release_handles", cuda::release_handles);
  module.def("run_driven", bindings::driven);
  module.def("run_linearised", bindings::linearised);
  module.def("run_steady", bindings::steady);
}
