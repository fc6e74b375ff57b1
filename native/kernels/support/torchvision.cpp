// The operators of torchvision's that its detectors call, so that their files load without it.
#include <ATen/ATen.h>
#include <torch/library.h>

#include <algorithm>

namespace sparsetorch {
namespace {

/// Of two boxes `[left, top, right, bottom]`.
float intersectionOverUnion(const float* a, const float* b) {
  const float width = std::max(0.f, std::min(a[2], b[2]) - std::max(a[0], b[0]));
  const float height = std::max(0.f, std::min(a[3], b[3]) - std::max(a[1], b[1]));
  const auto area = [](const float* box) { return (box[2] - box[0]) * (box[3] - box[1]); };
  return width * height / (area(a) + area(b) - width * height);
}

/// The boxes that no better one overlaps by more than the threshold, best first.
at::Tensor suppressOverlaps(const at::Tensor& boxes, const at::Tensor& scores, double threshold) {
  TORCH_CHECK(boxes.dim() == 2 && boxes.size(1) == 4 && scores.dim() == 1 && scores.size(0) == boxes.size(0),
              "boxes of shape ", boxes.sizes(), " do not fit scores of shape ", scores.sizes());
  const at::Tensor corners = boxes.detach().to(at::kCPU, at::kFloat).contiguous();
  const at::Tensor order = scores.detach().cpu().argsort(/*stable=*/true, 0, /*descending=*/true);
  const float* first = corners.const_data_ptr<float>();
  std::vector<int64_t> kept;
  for (const int64_t box : c10::IntArrayRef(order.const_data_ptr<int64_t>(), order.numel())) {
    const auto covers = [&](int64_t better) {
      return intersectionOverUnion(first + 4 * better, first + 4 * box) > threshold;
    };
    if (std::ranges::none_of(kept, covers)) kept.push_back(box);
  }
  return at::tensor(kept, at::kLong).to(boxes.device());
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchvision, library) {
  library.def("nms(Tensor dets, Tensor scores, float iou_threshold) -> Tensor");
  library.impl("nms", c10::DispatchKey::CompositeExplicitAutograd, suppressOverlaps);
  // Scripted detectors name it in a branch that upright boxes never take.
  library.def("box_iou_rotated(Tensor boxes1, Tensor boxes2) -> Tensor");
}

}  // namespace sparsetorch
