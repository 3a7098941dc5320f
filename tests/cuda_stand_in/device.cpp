// A stand-in for CUDA devices, for torch's CPU build. It must be loaded before torch's Python module.
//
// Tensors have the real `cuda` device and dispatch key, and the host's memory. Each operation checks its
// devices as CUDA would, is noted in a trace, and runs its CPU kernel on aliases of the same memory.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/impl/alloc_cpu.h>
#include <pthread.h>
#include <torch/csrc/distributed/c10d/Work.hpp>
#include <torch/csrc/distributed/c10d/reducer_timer.hpp>
#include <torch/library.h>

#include <set>

namespace {

using at::Tensor;
using c10::Device;
using c10::DeviceIndex;
using c10::DispatchKey;
using c10::IValue;
using c10::OperatorHandle;
using c10::Stream;
using torch::jit::Stack;
using Names = std::set<std::string>;

constexpr int GPUS = 2;
constexpr size_t TENSORS_PER_FOREACH_KERNEL = 64;  // CUDA's limit is 30 to 110, by the number of lists

// These make the host wait, since it needs a value or the size of the result.
const Names SYNCHRONISING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique",
                             "_unique2", "unique_dim", "unique_consecutive", "repeat_interleave", "histc"};
const Names INDEXING = {"index", "_index_put_impl_"};  // their indices may be on the host
const Names FILLS = {"fill_", "zero_", "_foreach_zero_"};
const Names ALLOCATIONS = {"empty", "empty_strided", "_efficientzerotensor"};
const Names METADATA = {"resize_", "set_", "is_set_to"};
// Composite on the CPU, and a kernel of their own on CUDA.
const Names WHOLE = {"convolution", "convolution_backward", "copy_"};
// Tensor cores sum half-precision products in float32. The CPU's own half kernels are also far slower.
const Names PRODUCTS = {"convolution", "convolution_backward", "mm", "addmm", "bmm", "baddbmm"};

// ---- Devices, streams and generators

thread_local DeviceIndex current = 0;
std::atomic<bool> is_used{false}, is_forked{false};

DeviceIndex device_count() {
  const char* visible = std::getenv("CUDA_VISIBLE_DEVICES");
  if (!visible) return GPUS;
  std::string list = visible;
  return list.empty() || list[0] == '-' ? 0 : std::count(list.begin(), list.end(), ',') + 1;
}

Device usable(Device device) {
  TORCH_CHECK(!is_forked, "Cannot re-initialize CUDA in forked subprocess.");
  TORCH_CHECK(device_count() > 0, "No CUDA GPUs are available");
  TORCH_CHECK(device.index() < device_count(), "CUDA error: invalid device ordinal");
  is_used = true;
  return Device(c10::kCUDA, device.has_index() ? device.index() : current);
}

// ---- The trace, and graphs

struct Node {
  OperatorHandle op;
  Stack arguments, results;  // the host's aliases, so addresses and scalars are frozen as in a real graph
  std::vector<std::string> events;
};

struct Graph {
  std::vector<Node> nodes;
  std::vector<std::pair<Tensor, Tensor>> overwritten;  // put back afterwards, since a capture runs nothing
};

std::mutex trace_lock;
std::string trace;
std::atomic<bool> is_tracing{false};
thread_local int muted = 0;  // inside a Python kernel, which counts as one launch
Graph* capturing = nullptr;

void note(const std::string& kind, const std::string& name) {
  TORCH_CHECK(!capturing || kind != "synchronisation",
              "CUDA error: operation not permitted when stream is capturing (", name, ")");
  if (!is_tracing || muted || capturing) return;
  std::lock_guard<std::mutex> hold(trace_lock);
  trace += kind + " " + name + "\n";
}

struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return c10::kCUDA; }
  Device getDevice() const override { return Device(c10::kCUDA, current); }
  void setDevice(Device device) const override { current = usable(device).index(); }
  void uncheckedSetDevice(Device device) const noexcept override { current = device.index(); }
  Device exchangeDevice(Device device) const override {
    Device before = getDevice();
    setDevice(device);
    return before;
  }
  DeviceIndex deviceCount() const noexcept override { return device_count(); }
  Stream getStream(Device device) const override { return Stream(Stream::DEFAULT, usable(device)); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream getNewStream(Device device, int) const override { return getStream(device); }
  Stream getStreamFromGlobalPool(Device device, bool) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const override { return stream; }
  void record(void**, const Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeEvent(void*) const override { note("synchronisation", "event"); }
  void synchronizeStream(const Stream&) const override { note("synchronisation", "stream"); }
  void synchronizeDevice(const DeviceIndex) const override { note("synchronisation", "device"); }
};

// Its numbers differ from those of a CPU generator with the same seed, as Philox's do.
struct Generator final : c10::GeneratorImpl {
  at::Generator host = at::detail::createCPUGenerator();
  explicit Generator(DeviceIndex index)
      : GeneratorImpl(Device(c10::kCUDA, index), c10::DispatchKeySet(DispatchKey::CUDA)) {}
  void set_current_seed(uint64_t seed) override { host.set_current_seed(~seed); }
  uint64_t current_seed() const override { return ~host.current_seed(); }
  uint64_t seed() override { return ~host.seed(); }
  void set_offset(uint64_t) override {}
  uint64_t get_offset() const override { return 0; }
  void set_state(const c10::TensorImpl& state) override { host.unsafeGetGeneratorImpl()->set_state(state); }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override { return host.get_state().getIntrusivePtr(); }
  Generator* clone_impl() const override {
    auto* copy = new Generator(device().index());
    copy->host = host.clone();
    return copy;
  }
};

const at::Generator& default_generator(DeviceIndex index) {
  static auto* all = new std::map<DeviceIndex, at::Generator>;
  return all->try_emplace(index, at::make_generator<Generator>(index)).first->second;
}

// ---- Memory

std::atomic<int64_t> allocated{0}, peak{0};

// Keeps memory alive while another device's tensor points at it.
struct Loan {
  c10::Storage owner;
  int64_t bytes;  // of device memory
};

c10::DataPtr lent(const c10::Storage& owner, Device device) {
  auto* loan = new Loan{owner, device.is_cuda() ? int64_t(owner.nbytes()) : 0};
  peak = std::max<int64_t>(peak, allocated += loan->bytes);
  auto give_back = [](void* context) {
    allocated -= static_cast<Loan*>(context)->bytes;
    delete static_cast<Loan*>(context);
  };
  return {owner.mutable_data(), loan, give_back, device};
}

struct DeviceAllocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    return lent(c10::Storage({}, bytes, c10::GetCPUAllocator()), usable(c10::kCUDA));
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
} device_allocator;

std::mutex pinned_lock;
auto& pinned = *new std::set<const void*>;

struct PinnedAllocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    std::lock_guard<std::mutex> hold(pinned_lock);
    pinned.insert(data);
    return {data, data, release, c10::kCPU};
  }
  static void release(void* data) {
    std::lock_guard<std::mutex> hold(pinned_lock);
    pinned.erase(data);
    c10::free_cpu(data);
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
} pinned_allocator;

Tensor alias(const Tensor& tensor, Device device) {
  c10::Allocator* allocator = device.is_cuda() ? &device_allocator : c10::GetCPUAllocator();
  c10::Storage storage({}, tensor.storage().nbytes(), lent(tensor.storage(), device), allocator, true);
  c10::DispatchKeySet keys(device.is_cuda() ? DispatchKey::CUDA : DispatchKey::CPU);
  Tensor result = at::detail::make_tensor<c10::TensorImpl>(std::move(storage), keys, tensor.dtype());
  result.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  result._set_conj(tensor.is_conj());
  result._set_neg(tensor.is_neg());
  return result;
}

// An `out=` argument may have been resized through its alias.
void follow(const Tensor& tensor, const Tensor& host) {
  if (host.storage().data() != tensor.storage().data()) {
    tensor.storage().set_data_ptr_noswap(lent(host.storage(), tensor.device()));
    tensor.storage().set_nbytes(host.storage().nbytes());
  }
  if (host.sizes() != tensor.sizes() || host.strides() != tensor.strides())
    tensor.unsafeGetTensorImpl()->set_sizes_and_strides(host.sizes(), host.strides(), host.storage_offset());
}

bool lends_default_generators = false;

// ---- Operations

IValue map_tensors(const IValue& value, const std::function<Tensor(const Tensor&)>& change) {
  if (value.isTensor()) return value.toTensor().defined() ? IValue(change(value.toTensor())) : value;
  if (!value.isList()) return value;
  c10::impl::GenericList changed(value.toList().elementType());
  for (const IValue& item : value.toListRef()) changed.push_back(map_tensors(item, change));
  return changed;
}

std::vector<Tensor> tensors_in(const Stack& values) {
  std::vector<Tensor> found;
  for (const IValue& value : values) map_tensors(value, [&](const Tensor& t) { return found.push_back(t), t; });
  return found;
}

std::string short_name(const OperatorHandle& op) {
  const std::string& name = op.schema().name();
  return name.substr(name.find("::") + 2);
}

bool is_written(const c10::Argument& argument) {
  return argument.alias_info() && argument.alias_info()->isWrite();
}

Stack run_on_host(const OperatorHandle& op, Stack values) {
  c10::impl::ExcludeDispatchKeyGuard plain(c10::autograd_dispatch_keyset_with_ADInplaceOrView |
                                           c10::autocast_dispatch_keyset | c10::python_ks);
  auto is_half = [](const Tensor& t) { return t.scalar_type() == at::kHalf; };
  auto inputs = PRODUCTS.count(short_name(op)) && op.schema().overload_name().empty() ? tensors_in(values)
                                                                                      : std::vector<Tensor>();
  bool widens = !inputs.empty() && std::all_of(inputs.begin(), inputs.end(), is_half);
  auto convert = [&](at::ScalarType type) {
    for (IValue& value : values) value = map_tensors(value, [&](const Tensor& t) { return t.to(type); });
  };
  if (widens) convert(at::kFloat);
  op.redispatchBoxed(c10::DispatchKeySet(DispatchKey::CPU), &values);
  if (widens) convert(at::kHalf);
  return values;
}

// The device of an operation's tensors, which must be one. A scalar on the host may be read.
Device common_device(const OperatorHandle& op, const Stack& values) {
  const auto& arguments = op.schema().arguments();
  std::string name = short_name(op);
  std::optional<Device> device;
  bool is_copy = name == "copy_" || name == "_foreach_copy_";
  for (size_t i = 0; i < values.size(); i++) {
    if (values[i].isDevice()) return usable(values[i].toDevice());
    for (const Tensor& tensor : tensors_in({values[i]})) {
      bool may_be_host = (tensor.dim() == 0 && !is_written(arguments[i])) || is_copy ||
                         (INDEXING.count(name) && arguments[i].name() == "indices");
      if (tensor.is_cpu() && may_be_host) continue;
      TORCH_CHECK(!device || is_copy || *device == tensor.device(),
                  "Expected all tensors to be on the same device, but found at least two devices, ", *device,
                  " and ", tensor.device(), "! (argument ", arguments[i].name(), " of ", name, ")");
      device = device.value_or(tensor.device());
    }
  }
  TORCH_CHECK(device && device->is_cuda(), name, " was given a CUDA argument for tensors on the CPU");
  return usable(*device);
}

// What the operation costs on a GPU: any number of kernels, fills, copies and synchronisations.
std::vector<std::string> events_of(const std::string& name, const Stack& values) {
  if (ALLOCATIONS.count(name)) return {};
  if (name == "_local_scalar_dense") return {"copy", "synchronisation"};
  if (name == "copy_" && values[0].toTensor().device() != values[1].toTensor().device()) {
    const Tensor &to = values[0].toTensor(), &from = values[1].toTensor();
    bool waits = values[2].toBool() ? to.is_cpu() && !to.is_pinned() : to.is_cpu() || from.is_cpu();
    return waits ? std::vector<std::string>{"copy", "synchronisation"} : std::vector<std::string>{"copy"};
  }
  size_t tensors = values[0].isTensorList() && name[0] == '_' ? values[0].toListRef().size() : 1;
  std::vector<std::string> events((tensors + TENSORS_PER_FOREACH_KERNEL - 1) / TENSORS_PER_FOREACH_KERNEL,
                                  FILLS.count(name) ? "fill" : "kernel");
  if (SYNCHRONISING.count(name)) events.push_back("synchronisation");
  if (INDEXING.count(name)) {
    // Assigning one number through a mask is a masked fill, which needs no count of the mask.
    bool is_masked_fill = name != "index" && values[2].toTensor().is_cpu();
    for (const Tensor& index : tensors_in({values[1]})) {
      if (index.is_cpu()) events.push_back("copy");
      if (index.is_cpu() || (index.scalar_type() == at::kBool && !is_masked_fill))
        events.push_back("synchronisation");
    }
  }
  return events;
}

void run_kernel(const OperatorHandle& op, Stack* stack) {
  const auto& arguments = op.schema().arguments();
  Stack values = torch::jit::pop(*stack, arguments.size());
  std::string name = short_name(op);
  Device device = common_device(op, values);
  std::vector<std::string> events = events_of(name, values);
  for (const std::string& kind : events) note(kind, name);

  std::vector<std::pair<Tensor, Tensor>> written;  // each with its alias
  for (size_t i = 0; i < values.size(); i++) {
    if (values[i].isDevice()) values[i] = Device(c10::kCPU);
    if (arguments[i].name() == "generator") {
      at::Generator given = values[i].isNone() ? default_generator(device.index()) : values[i].toGenerator();
      TORCH_CHECK(given.device().is_cuda(), "Expected a 'cuda' device type for generator but found 'cpu'");
      values[i] = given.get<Generator>()->host;
    }
    values[i] = map_tensors(values[i], [&](const Tensor& tensor) {
      Tensor host = tensor.is_cuda() ? alias(tensor, c10::kCPU) : tensor;
      if (is_written(arguments[i])) written.emplace_back(tensor, host);
      if (is_written(arguments[i]) && capturing) capturing->overwritten.emplace_back(host, host.clone());
      return host;
    });
  }
  Stack results = run_on_host(op, values);
  if (capturing && !events.empty()) capturing->nodes.push_back({op, values, results, events});
  for (const auto& [tensor, host] : written) follow(tensor, host);
  for (const IValue& result : results) {
    stack->push_back(map_tensors(result, [&](const Tensor& made) {
      for (const auto& [tensor, host] : written)
        if (made.is_same(host)) return tensor;
      return alias(made, device);
    }));
  }
}

// Views and the like touch no values, so the CPU's kernels serve as they are.
void run_view(const OperatorHandle& op, Stack* stack) {
  c10::OptionalDeviceGuard on_device(torch::jit::peek(*stack, 0, op.schema().arguments().size()).toTensor().device());
  op.callBoxedForDispatchKey(DispatchKey::CPU, *stack);
}

struct FinishedWork final : c10d::Work {
  std::vector<Tensor> tensors;
  explicit FinishedWork(std::vector<Tensor> results) : tensors(std::move(results)) { finish(); }
  std::vector<Tensor> result() override { return tensors; }
  c10::intrusive_ptr<c10::ivalue::Future> getFuture() override {
    auto future = c10::make_intrusive<c10::ivalue::Future>(c10::ListType::ofTensors());
    future->markCompleted(tensors);
    return future;
  }
};

// The process group has Gloo in NCCL's place, and Gloo is handed the host's aliases.
void run_collective(const OperatorHandle& op, c10::DispatchKeySet keys, Stack* stack) {
  if (!keys.has(DispatchKey::CUDA))
    return op.redispatchBoxed(keys & c10::DispatchKeySet(c10::DispatchKeySet::FULL_AFTER, DispatchKey::BackendSelect), stack);
  note("collective", short_name(op));
  Stack values = torch::jit::pop(*stack, op.schema().arguments().size());
  std::vector<Tensor> outputs = tensors_in({values[0]});
  std::map<c10::TensorImpl*, Tensor> originals;
  for (IValue& value : values) {
    value = map_tensors(value, [&](const Tensor& tensor) {
      TORCH_CHECK(tensor.is_cuda(), "Tensors must be CUDA and dense");
      TORCH_CHECK(tensor.is_non_overlapping_and_dense(), "Tensors must be contiguous");
      Tensor host = alias(tensor, c10::kCPU);
      if (short_name(op).ends_with("_base_")) host = host.view(-1);  // NCCL minds only the sizes' products
      originals[host.unsafeGetTensorImpl()] = tensor;
      return host;
    });
  }
  op.callBoxedForDispatchKey(DispatchKey::CUDA, values);
  for (const IValue& result : values) {
    if (result.isCustomClass()) {
      result.toCustomClass<c10d::Work>()->wait();
      stack->emplace_back(c10::intrusive_ptr<c10d::Work>(c10::make_intrusive<FinishedWork>(outputs)));
    } else {
      stack->push_back(map_tensors(result, [&](const Tensor& t) { return originals.at(t.unsafeGetTensorImpl()); }));
    }
  }
}

}  // namespace

namespace at {
struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return hasCUDA(); }
  bool hasCUDA() const override { return device_count() > 0; }
  bool hasPrimaryContext(DeviceIndex) const override { return is_used; }
  int getNumGPUs() const override { return device_count(); }
  DeviceIndex deviceCount() const override { return device_count(); }
  DeviceIndex current_device() const override { return current; }
  DeviceIndex getCurrentDevice() const override { return current; }
  double batchnormMinEpsilonCuDNN() const override { return 0; }
  Allocator* getCUDADeviceAllocator() const override { return &device_allocator; }
  Allocator* getPinnedMemoryAllocator() const override { return &pinned_allocator; }
  bool isPinnedPtr(const void* data) const override {
    std::lock_guard<std::mutex> hold(pinned_lock);
    return pinned.count(data);
  }
  const Generator& getDefaultGenerator(DeviceIndex index) const override {
    return default_generator(index < 0 ? current : index);
  }
  Generator getNewGenerator(DeviceIndex index) const override {
    return lends_default_generators ? getDefaultGenerator(index) : make_generator<::Generator>(index);
  }
};
REGISTER_CUDA_HOOKS(CUDAHooks)
}  // namespace at

namespace c10d {
struct NoTimer final : Timer {  // DDP insists on one for each kind of device
  explicit NoTimer(c10::Device) {}
  std::optional<int64_t> measureDifference(Event, Event) override { return 0; }
};
C10_REGISTER_TYPED_CLASS(TimerRegistry, c10::kCUDA, NoTimer)
}  // namespace c10d

C10_REGISTER_GUARD_IMPL(CUDA, Guard)

// ---- For ctypes. None of these may throw.

extern "C" {

// After torch is imported, and the kernels written in Python are registered.
void register_kernels() {
  c10::SetAllocator(c10::kCUDA, &device_allocator);
  pthread_atfork(nullptr, nullptr, [] { is_forked = is_used.load(); });
  using torch::CppFunction;
  auto* aten = new torch::Library(torch::Library::IMPL, "aten", DispatchKey::CUDA, __FILE__, __LINE__);
  auto* c10d = new torch::Library(torch::Library::IMPL, "c10d", DispatchKey::BackendSelect, __FILE__, __LINE__);
  for (const auto& known : c10::Dispatcher::singleton().getAllOpNames()) {
    auto op = c10::Dispatcher::singleton().findSchema(known);
    if (!op) continue;
    std::string name = short_name(*op), full = c10::toString(known);
    bool has_cuda = op->hasKernelForDispatchKey(DispatchKey::CUDA);
    if (known.getNamespace() == "c10d" && has_cuda)
      c10d->impl(full.c_str(), CppFunction::makeFromBoxedFunction<run_collective>());
    bool is_whole = (WHOLE.count(name) || name.rfind("_foreach_", 0) == 0) &&
                    op->hasKernelForDispatchKey(DispatchKey::CompositeExplicitAutograd);
    if (known.getNamespace() != "aten" || has_cuda || !(is_whole || op->hasKernelForDispatchKey(DispatchKey::CPU)))
      continue;
    const auto& returns = op->schema().returns();
    bool is_view = METADATA.count(name) || (!returns.empty() && returns[0].alias_info() && !is_written(returns[0]));
    aten->impl(full.c_str(), is_view ? CppFunction::makeFromBoxedFunction<run_view>()
                                     : CppFunction::makeFromBoxedFunction<run_kernel>());
  }
}

int visible_devices() { return device_count(); }
int current_device() { return current; }
void set_device(int index) { current = index; }
void lend_default_generators(bool lends) { lends_default_generators = lends; }
int64_t allocated_bytes() { return allocated; }
int64_t peak_bytes() { return peak; }
void reset_peak() { peak = allocated.load(); }

void mute(int change) { muted += change; }
void note_event(const char* kind, const char* name) {
  if (!capturing) note(kind, name);
}
void start_trace() {
  trace.clear();
  is_tracing = true;
}
const char* end_trace() {
  is_tracing = false;
  return trace.c_str();
}

bool is_capturing() { return capturing; }
void begin_capture() { capturing = new Graph; }
Graph* end_capture() {
  Graph* graph = std::exchange(capturing, nullptr);
  c10::InferenceMode any_tensor;
  for (auto at = graph->overwritten.rbegin(); at != graph->overwritten.rend(); at++)
    if (at->first.sizes() == at->second.sizes()) at->first.copy_(at->second);
  graph->overwritten.clear();
  return graph;
}
void free_graph(Graph* graph) { delete graph; }

// Returns the error, if any.
const char* replay(Graph* graph) {
  static std::string error;
  c10::InferenceMode any_tensor;
  note("graph", "replay");
  try {
    for (const Node& node : graph->nodes) {
      for (size_t i = 0; i < node.events.size(); i++) note("replayed", short_name(node.op));
      auto made = tensors_in(run_on_host(node.op, node.arguments)), kept = tensors_in(node.results);
      for (size_t i = 0; i < made.size(); i++)
        if (!made[i].is_same(kept[i])) kept[i].copy_(made[i]);
    }
  } catch (const std::exception& caught) {
    return (error = caught.what()).c_str();
  }
  return nullptr;
}
}
