// For the server's routes and the adapters. They share files with the runtime, but call none of its host.
export const host = undefined;
