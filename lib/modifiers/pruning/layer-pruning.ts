import { removeLayer } from '../../algorithms/thinning/surgery.js';
import type { Json } from '../../common/objects.js';
import { type HookHandle, intercept } from '../../nn/hooks.js';
import type { Module } from '../../nn/module.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { LayerModifier } from '../layer-modifier.js';

/** Replaces layers by the identity: for good, or with an `end_epoch`, until then. */
export class LayerPruningModifier extends LayerModifier.with({
  /** The layers to replace. Input and output must have one shape. */
  layers: setting.names,
  /** Has no effect. */
  updateFrequency: setting.epoch.default(-1),
}) {
  private bypasses: HookHandle[] = [];

  override endedAt(): Record<string, Json> {
    return {};
  }

  private find(model: Module): void {
    const found = [...new Map(this.findLayers(model, this.layers, 'layers').flat())];
    this.found = found.filter(([name]) => !found.some(([outer]) => name.startsWith(`${outer}.`)));
  }

  override initialize({ model }: ModifierContext): void {
    this.find(model);
  }

  override applyStructure(model: Module): void {
    this.find(model);
    if (this.endEpoch < 0) for (const [name] of this.found) removeLayer(model, name);
  }

  override start({ model, optimizer }: ModifierContext): void {
    if (this.endEpoch >= 0) {
      this.bypasses = this.found.map(([, layer]) => intercept(layer, 'before', (_, inputs) => inputs[0]));
      return;
    }
    const before = model.parameters();
    this.applyStructure(model);
    const after = new Set(model.parameters());
    optimizer?.forget(before.filter((parameter) => !after.has(parameter)));
  }

  override end(): void {
    for (const bypass of this.bypasses.splice(0)) bypass.remove();
  }

  override finalize(): void {
    this.end();
  }

  override loadStateDict(_state: ModifierState, context: ModifierContext): void {
    if (context.progress < 1) this.start(context);
  }
}
