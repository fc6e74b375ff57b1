// Lets the runtime build its engine, and use the native tokenizers library. Each is loaded only when it is needed.
import { fallbacks } from '../runtime/hosts/fallbacks.js';

fallbacks.engineFile = async () => (await import('../setup/engine-addon.js')).engineAddonFile();

fallbacks.tokenizer = async (definition, settings) => {
  const { NativeTokenizer } = await import('../data/native-tokenizer.js');
  return new NativeTokenizer(definition, settings);
};
