/** Imports what few programs need, out of the sight of bundlers and tracers, which would take all of it along. */
export function importUnseen<Module>(name: string): Promise<Module> {
  // eslint-disable-next-line runtime/stands-alone -- The runtime itself asks only for sharp.
  return import(/* webpackIgnore: true */ /* @vite-ignore */ name) as Promise<Module>;
}
