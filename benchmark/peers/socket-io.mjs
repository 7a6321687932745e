// Tuned as Socket.IO's manual advises: WebSocket only, ws's native add-ons, and no first request kept in memory.
import { createServer } from 'node:http';
import { Server } from 'socket.io';

const http = createServer();
const io = new Server(http, { transports: ['websocket'], serveClient: false });
io.engine.on('connection', (connection) => (connection.request = null));

io.on('connection', (socket) => {
  socket.on('echo', (message, reply) => reply(message));
  socket.on('join', async ({ room }, reply) => {
    await socket.join((socket.data.room = room));
    reply({});
  });
  socket.on('shout', (message, reply) => {
    io.to(socket.data.room).emit('onShout', message);
    reply({});
  });
});

process.once('disconnect', () => process.exit());
http.listen(Number(process.argv[2]), '127.0.0.1', () =>
  console.log(JSON.stringify({ ready: true, pids: [process.pid] })),
);
