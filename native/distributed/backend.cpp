#include "distributed/backend.h"

#include <ATen/Context.h>
#include <netdb.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstring>
#include <torch/csrc/distributed/c10d/PrefixStore.hpp>
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>
#include <torch/csrc/distributed/c10d/TCPStore.hpp>
#ifdef USE_C10D_NCCL
#include <torch/csrc/distributed/c10d/ProcessGroupNCCL.hpp>
#endif

namespace sparsetorch {
namespace {

using Address = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

struct Socket {
  Socket(const addrinfo& address, int type) : descriptor(socket(address.ai_family, type, 0)) {}
  Socket(const Socket&) = delete;
  ~Socket() {
    if (descriptor >= 0) close(descriptor);
  }

  int descriptor;
};

Address resolve(const Rendezvous& rendezvous) {
  addrinfo* found = nullptr;
  const std::string host = rendezvous.host == "localhost" ? "127.0.0.1" : rendezvous.host;
  const int failure = getaddrinfo(host.c_str(), std::to_string(rendezvous.port).c_str(), nullptr, &found);
  TORCH_CHECK(!failure, "cannot resolve ", host, ": ", gai_strerror(failure));
  return {found, freeaddrinfo};
}

// The address that the master would see us at. A machine's own name often resolves to loopback instead.
std::string ownAddress(const addrinfo& master) {
  // Connecting a datagram socket only chooses a route.
  const Socket probe(master, SOCK_DGRAM);
  sockaddr_storage own;
  socklen_t length = sizeof own;
  char text[NI_MAXHOST];
  TORCH_CHECK(connect(probe.descriptor, master.ai_addr, master.ai_addrlen) == 0 &&
                  getsockname(probe.descriptor, reinterpret_cast<sockaddr*>(&own), &length) == 0 &&
                  getnameinfo(reinterpret_cast<sockaddr*>(&own), length, text, sizeof text, nullptr, 0,
                              NI_NUMERICHOST) == 0,
              "there is no route to it");
  return text;
}

// By itself, the store would listen on every interface.
int listenOnly(const addrinfo& address) {
  Socket server(address, SOCK_STREAM);
  const int yes = 1;
  setsockopt(server.descriptor, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
  TORCH_CHECK(bind(server.descriptor, address.ai_addr, address.ai_addrlen) == 0 &&
                  listen(server.descriptor, SOMAXCONN) == 0,
              "cannot listen there: ", std::strerror(errno));
  return std::exchange(server.descriptor, -1);
}

}  // namespace

bool hasNccl() {
#ifdef USE_C10D_NCCL
  return true;
#else
  return false;
#endif
}

Backends connectRanks(const Rendezvous& rendezvous) {
  const Address master = resolve(rendezvous);
  const bool isLocal = rendezvous.host == "127.0.0.1" || rendezvous.host == "localhost";
  c10d::TCPStoreOptions options{.port = rendezvous.port,
                                .isServer = rendezvous.servesStore,
                                .waitWorkers = false,
                                .timeout = rendezvous.timeout,
                                .useLibUV = false};
  if (rendezvous.servesStore && isLocal) options.masterListenFd = listenOnly(*master);
  const auto store = c10::make_intrusive<c10d::TCPStore>(isLocal ? "127.0.0.1" : rendezvous.host, options);
  const auto storeFor = [&](const char* backend) {
    return c10::make_intrusive<c10d::PrefixStore>("sparsetorch/" + rendezvous.attempt + "/" + backend, store);
  };

  using Gloo = c10d::ProcessGroupGloo;
  const auto glooOptions = Gloo::Options::create(rendezvous.timeout);
  glooOptions->devices = {rendezvous.interface.empty()
                              ? Gloo::createDeviceForHostname(ownAddress(*master))
                              : Gloo::createDeviceForInterface(rendezvous.interface)};
  Backends backends{
      c10::make_intrusive<Gloo>(storeFor("gloo"), rendezvous.rank, rendezvous.size, glooOptions), {}};
#ifdef USE_C10D_NCCL
  if (at::hasCUDA()) {
    const auto ncclOptions = c10d::ProcessGroupNCCL::Options::create();
    ncclOptions->timeout = rendezvous.timeout;
    backends.nccl = c10::make_intrusive<c10d::ProcessGroupNCCL>(storeFor("nccl"), rendezvous.rank,
                                                                rendezvous.size, ncclOptions);
  }
#endif
  return backends;
}

}  // namespace sparsetorch
