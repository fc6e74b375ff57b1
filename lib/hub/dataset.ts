import { InputError, listSome } from '../common/errors.js';
import { readText } from '../common/files.js';
import { type DatasetConfig, datasetConfigs } from './dataset-layout.js';
import { notCached, openSnapshot } from './snapshot.js';

/** Datasets in other formats have a Parquet copy on the second branch. */
const REVISIONS = ['main', 'refs/convert/parquet'];

/** One configuration of a hub dataset. */
export interface HubDataset {
  name: string;
  splits: Map<string, string[]>;
  /** Downloads one of its files, and returns the path. */
  fetch(file: string): Promise<string>;
}

function chooseConfig(dataset: string, configs: DatasetConfig[], wanted: string | undefined): DatasetConfig {
  const fallback = configs.length === 1 ? configs[0] : configs.find(({ isDefault }) => isDefault);
  const chosen = wanted === undefined ? fallback : configs.find(({ name }) => name === wanted);
  if (chosen) return chosen;
  const problem = wanted === undefined ? '' : `There is no configuration '${wanted}'. `;
  const names = listSome(
    configs.map(({ name }) => name),
    20,
  );
  throw new InputError(
    `${problem}Choose one of the configurations of '${dataset}' with --dataset-config-name: ${names}.`,
  );
}

/** Finds a dataset's files, and downloads none of them yet. */
export async function openHubDataset(name: string, config: string | undefined): Promise<HubDataset> {
  for (const revision of REVISIONS) {
    const snapshot = await openSnapshot({ type: 'dataset', name, revision });
    const card = await snapshot.fetch('README.md');
    const configs = datasetConfigs(name, card ? readText(card, 'dataset card') : '', snapshot.names);
    if (configs.length === 0) continue;
    return {
      name,
      splits: chooseConfig(name, configs, config).splits,
      async fetch(file) {
        const found = await snapshot.fetch(file);
        if (found === undefined) throw notCached(`${file} of '${name}'`);
        return found;
      },
    };
  }
  throw new InputError(`'${name}' has no data files that can be read. Download it, and pass --train-file.`);
}
