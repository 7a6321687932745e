// pinus adds a field to each message, so these copy the content.
class Bench {
  constructor(app) {
    this.app = app;
  }

  async echo({ content }) {
    return { content };
  }

  async ping({ content }, session) {
    this.app.components.__connector__.send(
      null,
      'pong',
      { content },
      [session.id],
      { type: 'push' },
      () => {},
    );
  }

  async join({ room }, session) {
    const uid = String(session.id);
    await session.abind(uid);
    session.set('room', room);
    await session.apush('room');
    this.app.channelService.getChannel(room, true).add(uid, this.app.serverId);
    return {};
  }

  async shout({ content }, session) {
    this.app.channelService.getChannel(session.get('room')).pushMessage('onShout', { content });
    return {};
  }
}

exports.default = (app) => new Bench(app);
